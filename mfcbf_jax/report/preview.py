"""A filtered run beside an unfiltered one, on a stand-in made from a certificate's tube."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from mfcbf_jax.barriers.joint_space import sphere
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.report.style import BLUE, GREY, RED, new_figure
from mfcbf_jax.sim._closed_loop import Run, closed_loop
from mfcbf_jax.sim._shields import filter_shield
from mfcbf_jax.sim.loops import VelocityLoop, make_loop

_TICKS = 3000


def preview_figure(certificate: Certificate) -> Figure:
    tube, joints = certificate.tubes[-1], np.argsort(certificate.data.speed)[::-1][:2]
    speed, delay = min(np.array(certificate.data.speed)[joints]), np.log(tube.gain) / tube.rate
    rise = delay + 1 / tube.rate + speed / (tube.acceleration or np.inf)
    radius = speed * (1 / certificate.alpha + 2 * rise) / 2 + certificate.margin
    period = 16 * radius / speed / _TICKS
    loop = make_loop(
        len(joints), period=period, delay=delay, lag=1 / tube.rate, acceleration=tube.acceleration
    )
    center, goal = radius * np.array([[4, 0.25], [7, 0]])[:, : len(joints)]
    with jax.enable_x64(True):
        runs = jax.device_get(_both(loop, center, radius, goal, speed, certificate.alpha, certificate.margin))

    unit = certificate.data.distance_unit
    figure, axes = new_figure(len(joints), size=(10, 3.1), squeeze=False)
    paths, clearance = axes[0, 0], axes[0, -1]
    for run, colour, label in zip(runs, (RED, BLUE), ("unfiltered", "filtered"), strict=True):
        clearance.plot(run.time, run.h, color=colour, label=f"{label}: least h = {run.h.min():.2g}")
        if len(joints) == 2:
            paths.plot(*run.q.T, color=colour)
    if len(joints) == 2:
        paths.add_patch(Circle(center, radius, color=GREY, alpha=0.3, linewidth=0))
        paths.add_patch(Circle(center, radius + certificate.margin, color=GREY, fill=False, linestyle=":"))
        x, y = (f"joint {certificate.joints[joint]} ({unit})" for joint in joints)
        paths.set(aspect="equal", title="Paths, the obstacle and the margin", xlabel=x, ylabel=y)
    clearance.axhline(0, color=GREY, linewidth=0.8)
    clearance.set(title="Distance from the obstacle", xlabel="time (s)", ylabel=f"h ({unit})")
    clearance.set_ylim(top=4.5 * radius)
    clearance.legend(frameon=False, fontsize="small", loc="upper left")
    return figure


@jax.jit
def _both(
    loop: VelocityLoop, center: Array, radius: Array, goal: Array, speed: Array, alpha: Array, margin: Array
) -> list[Run]:
    def controller(_: Array, q: Array) -> Array:
        return speed * (goal - q) / jnp.maximum(jnp.linalg.norm(goal - q), 1.5 * radius)

    return [
        closed_loop(loop, controller, shield, sphere(center, radius)).run(0 * goal, jax.random.key(0), _TICKS)
        for shield in (None, filter_shield(alpha, margin))
    ]
