"""The fit that recovers the paper's unpublished scenario from some cells of its Table I."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.errors import InputError
from mfcbf_jax.paper.published import Cell
from mfcbf_jax.paper.table_one import run_cells, table_ticks
from mfcbf_jax.scenes.parser import parse_scenario
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.sim.loops import VelocityLoop, make_loop

DURATION = 12.0
SCENARIO_PARAMETERS = ("distance", "offset", "radius", "reference_speed", "gain")
LOOP_PARAMETERS = ("acceleration", "lag")
_MILLI = 1000  # residuals are in mrad, so that the solver's tolerances suit them
_SETTLED = 1e-3  # the fit ends when a step changes no parameter by more than this share


def scenario_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario file: a circle at (distance, offset), halfway along a straight reference."""
    center = [values["distance"], values["offset"]]
    return {
        "start": [0.0, 0.0],
        "goal": [2 * values["distance"], 0.0],
        "reference_speed": values["reference_speed"],
        "gain": values["gain"],
        "duration": DURATION,
        "obstacles": {"circle": {"shape": "sphere", "center": center, "radius": values["radius"]}},
    }


def fit_scenario(
    cells: Sequence[Cell],
    loop: VelocityLoop,
    guess: Mapping[str, float],
    pull: float,
    steps: int,
    on_step: Callable[[], None] = lambda: None,
) -> tuple[dict[str, float], bool]:
    """Minimise Σ (least h − cell)² + pull² Σ ln²(parameter/guess). Returns the values, and if they settled.

    The cells alone leave a long valley of nearly equal fits; the pull picks the end nearest the guess.
    If `guess` has an acceleration and a lag, they are fitted too, in place of the loop's own.
    """
    if set(guess) not in ({*SCENARIO_PARAMETERS}, {*SCENARIO_PARAMETERS, *LOOP_PARAMETERS}):
        needed = ", ".join(SCENARIO_PARAMETERS)
        raise InputError(f"The fit's guess needs {needed}, and both or neither of acceleration and lag.")
    for name, value in {**guess, "pull": pull}.items():
        if type(value) not in (int, float) or not 0 < value < np.inf:
            raise InputError(f"The fit's {name} must be a positive number, not {value}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt says at import that it is unmaintained
        from jaxopt import LevenbergMarquardt

    template, ticks = parse_scenario(scenario_settings(guess)), table_ticks(DURATION, loop, cells)
    wanted, start = np.array([cell.min_h for cell in cells]), np.array(list(guess.values()))

    @jax.jit
    def residuals(logs: Float[Array, " parameters"]) -> Float[Array, " residuals"]:
        values = dict(zip(guess, start * jnp.exp(logs), strict=True))
        robot = _ramp_and_lag(loop, values["acceleration"], values["lag"]) if "lag" in values else loop
        runs = run_cells(_with_values(template, values), robot, cells, jax.random.key(0), ticks)
        return _MILLI * jnp.concatenate([runs.aux.h_min.min(axis=1) - wanted, pull * logs])

    solver = LevenbergMarquardt(residuals, damping_parameter=1e-4, solver="cholesky", materialize_jac=True)
    with jax.enable_x64(True):
        logs = jnp.zeros(len(start))
        state, update = jax.jit(solver.init_state)(logs), jax.jit(solver.update)
        for _ in range(steps):
            logs, state = update(logs, state)
            on_step()
            if not np.abs(state.delta).max() > _SETTLED:
                break
    values = start * np.exp(np.asarray(logs))
    if not np.isfinite(values).all():
        raise InputError("The fit broke down from this guess. Start nearer the default one.")
    return dict(zip(guess, values.tolist(), strict=True)), bool(np.abs(state.delta).max() <= _SETTLED)


def _with_values(template: Scenario, values: Mapping[str, Array]) -> Scenario:
    """What parsing `scenario_settings(values)` gives, for values that are tracers."""
    settings = scenario_settings(values)
    (group,), circle = template.obstacles, settings["obstacles"]["circle"]
    shapes = replace(group.shapes, center=jnp.array([circle["center"]]), radius=circle["radius"][None])
    return replace(
        template,
        waypoints=jnp.array([settings["start"], settings["goal"]]),  # type: ignore[arg-type]
        reference_speed=settings["reference_speed"],
        gain=settings["gain"],
        obstacles=(replace(group, shapes=shapes),),
    )


def _ramp_and_lag(loop: VelocityLoop, acceleration: Any, lag: Array) -> VelocityLoop:
    """The loop with this ramp and a first-order lag."""
    lagging = make_loop(loop.joints, period=loop.period, lag=lag)
    return replace(loop, acceleration=acceleration, transition=lagging.transition)
