"""A certificate in words, for the terminal and the top of a report."""

import numpy as np

from mfcbf_jax.certify.certificate import Certificate, Tube, Validation
from mfcbf_jax.certify.confidence import percent
from mfcbf_jax.certify.response._verdict import verdict
from mfcbf_jax.guard.response import response_lag
from mfcbf_jax.report.page import Bullets, Code, Grid, Headline, Section
from mfcbf_jax.report.response_panels import stopping_distances


def facts(certificate: Certificate, levers: np.ndarray | None = None) -> list[tuple[str, str]]:
    """With an arm's `levers`, the verdict is in millimetres."""
    data, lyapunov = certificate.data, certificate.lyapunov
    rows = [
        (
            "Covers",
            f"joint{'s' * (len(certificate.joints) > 1)} {', '.join(map(str, certificate.joints))} up to "
            f"{', '.join(f'{speed:.3g}' for speed in data.speed)} {data.unit}, at {data.rate_hz:.4g} Hz"
            + ", commanded by target positions"
            * (data.command == "position"),
        )
    ]
    if response := certificate.response:
        rows.insert(0, ("Verdict", verdict(certificate, levers)[0]))
        rows.append(("Guard", _response(certificate)))
        rows.append(
            (
                "",
                certificate.guard_rehearsal.statement
                if certificate.guard_rehearsal
                else _held_out(response.validation),
            )
        )
    if certificate.rehearsal:
        return [*rows, ("Filter", certificate.rehearsal.statement)]
    rows += [("Tube", _tube(certificate.tube, data.unit)), ("", _held_out(certificate.tube.validation))]
    if ramp := certificate.ramp_tube:
        source = "known" if data.acceleration else "fitted"
        rows.append(
            ("Ramp", f"{ramp.acceleration:.3g} {data.unit}² ({source}); behind it {_tube(ramp, data.unit)}")
        )
        rows.append(("", _held_out(ramp.validation)))
    if certificate.validation and certificate.validation.trajectories:
        rows.append(("Together", _held_out(certificate.validation)))
    if len(certificate.joints) > 1:
        rates = ", ".join("not seen" if rate is None else f"{rate:.3g}" for rate in certificate.joint_rates)
        rows.append(
            ("Per joint", f"rate {rates} /s; α {', '.join(f'{a:.3g}' for a in certificate.joint_alpha)} /s")
        )
    if lyapunov is None:
        return [*rows, ("Lyapunov", "none; see the warnings")]
    rate = f"λ {'≥' if lyapunov.at_least else '='} {lyapunov.decay_rate:.3g} /s"
    if lyapunov.strict_rate is not None and lyapunov.strict_rate < 0.99 * lyapunov.decay_rate:
        rate += f" ({lyapunov.strict_rate:.3g} without ε)"
    rows.append(("Lyapunov", f"{rate}, ε = {lyapunov.epsilon:.3g}, over a window of {lyapunov.window:.3g} s"))
    return [*rows, ("", _held_out(lyapunov.validation))]


def answer(certificate: Certificate, limits: list[str], levers: np.ndarray | None = None) -> Section:
    """The figures, what they cover, and their limits."""
    data = certificate.data
    headline = [
        ("Filter's α", f"{certificate.alpha:.3g} /s"),
        ("Filter's margin", f"{certificate.margin:.3g} {data.distance_unit}"),
        ("Design", certificate.design),
    ]
    if certificate.response:
        stop = stopping_distances(certificate, np.ones(1))[1].max()
        headline.insert(0, ("Stops within", f"{stop:.3g} {data.distance_unit}"))
    simulated = [
        "Simulated: this comes from a simulated robot, and says nothing about a real one."
    ] * data.simulated
    warnings = Bullets([*simulated, *certificate.warnings], warning=True)
    return Section(
        "The answer and its limits",
        [Headline(headline), warnings, Grid((), facts(certificate, levers)), Bullets(limits)],
    )


def usage(certificate: Certificate) -> Section:
    code = 'certificate = mf.load_certificate("certificate.json")\n'
    if certificate.response and certificate.design != "paper":
        code += "guard = mf.make_guard(certificate, barriers)\nu, info = guard(q, wanted)"
    else:
        code += (
            "safe = mf.make_filter(barriers, alpha=certificate.alpha, margin=certificate.margin,\n"
            "                      max_speed=certificate.data.speed)\nu, info = safe(q, u_desired)"
        )
    code += f"  # joints {list(certificate.joints)}"
    files = [(file.name, file.sha256) for file in certificate.data.files]
    source = f"Learned from {certificate.data.samples:,} samples."
    return Section(
        "Use and source", [Code(code), source, *([Grid(("file", "SHA-256"), files)] if files else [])]
    )


def _response(certificate: Certificate) -> str:
    response, data = certificate.response, certificate.data
    assert response is not None
    lag = response_lag(response, 1 / data.rate_hz)
    text = f"lag {lag:.3g} s, ramp {min(response.acceleration):.3g} {data.unit}²"
    if response.jerk:
        text += f", jerk {min(response.jerk):.3g} {data.unit}³"
    if response.held_out_error is None:
        return text
    return f"{text}; held out, it misses by {response.held_out_error:.2g} {data.distance_unit}"


def _tube(tube: Tube, unit: str) -> str:
    return (
        f"rate {tube.rate:.3g} /s, gain {tube.gain:.3g}, floor {tube.floor:.2g} {unit}, "
        f"drift {tube.drift:.2g} {unit.removesuffix('/s')}"
    )


def _held_out(checked: Validation) -> str:
    if not checked.trajectories:
        return "no trajectory could be held out, so there is no bound"
    return (
        f"{checked.violations} of {checked.trajectories} held out failed: at most {percent(checked.exact)} "
        f"(Chernoff {percent(checked.chernoff)}) at {100 * (1 - checked.delta):.6g}% confidence"
    )
