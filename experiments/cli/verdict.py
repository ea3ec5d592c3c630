"""A new certificate, in a few lines on the terminal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.report.summary import facts


def show_certificate(
    certificate: Certificate, out: Path, already_said: Sequence[str] = (), levers: np.ndarray | None = None
) -> dict[str, Any]:
    """Print it, and return its row for a sweep's table."""
    console.say(
        f"For the filter, α = {certificate.alpha:.3g} /s, margin = {certificate.margin:.3g} "
        f"{certificate.data.distance_unit} (design "
        f"{certificate.design}{', simulated' * certificate.data.simulated})",
        "bold",
    )
    console.table(("", ""), facts(certificate, levers))
    for warning in certificate.warnings:
        if warning not in already_said:
            console.warn(warning)
    console.say(f"Wrote {out / 'certificate.json'} and {out / 'report.html'}")
    lyapunov = certificate.lyapunov
    return {
        "alpha": certificate.alpha,
        "margin": certificate.margin,
        "decay_rate": lyapunov and lyapunov.decay_rate,
        "decay_rate_at_least": lyapunov and lyapunov.at_least,
        "epsilon": lyapunov and lyapunov.epsilon,
        "bound": (certificate.rehearsal or certificate.guard_rehearsal or certificate.tube).validation.exact,
    }
