"""Where the modules and names of earlier releases live now. Each still imports, and is the same object."""

import copy
import inspect
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_ROOT = "mfcbf_jax."

# Released module: today's. Where the old name is in use again, what it lacks is looked up in the new one.
MODULES = {
    "arms.approach": "arms.collision.approach",
    "arms.assembly": "arms.files.assembly",
    "arms.clearance": "arms.collision.clearance",
    "arms.description": "arms.fitting.description",
    "arms.enclosure": "arms.fitting.enclosure",
    "arms.fence": "arms.collision.path_bound",
    "arms.fit_file": "arms.fitting.fit_file",
    "arms.fitting": "arms.fitting.whole_arm",
    "arms.meeting": "arms.fitting.can_collide",
    "arms.mjcf_file": "arms.files.mjcf",
    "arms.opening": "arms.collision.narrow_phase",
    "arms.packing": "arms.fitting.packing",
    "arms.pairs": "arms.collision.pairs",
    "arms.path_poses": "arms.collision.path_poses",
    "arms.piece_fence": "arms.collision.piece_bounds",
    "arms.solid": "arms.fitting.solid",
    "arms.urdf_file": "arms.files.urdf",
    "arms.xml_file": "arms.files.xml_tree",
    "certificate_file": "certify.certificate_file",
    "certify.acceleration": "certify.tube.acceleration",
    "certify.bounds": "certify.confidence",
    "certify.cautions": "certify.checks.cautions",
    "certify.comparison": "trials.comparison",
    "certify.decay": "lyapunov.decay",
    "certify.diagnose": "certify.checks.diagnose",
    "certify.drift": "certify.tube.drift",
    "certify.error_bound": "certify.response.error_bound",
    "certify.feedback": "certify.checks.feedback",
    "certify.jitter": "certify.tube.jitter",
    "certify.learner": "lyapunov.learner",
    "certify.limit_search": "certify.response.limit_search",
    "certify.limits": "certify.response.limits",
    "certify.linear_fit": "certify.response.linear_fit",
    "certify.network": "lyapunov.network",
    "certify.ramp": "certify.tube.acceleration",
    "certify.rehearsal": "trials.rehearsal",
    "certify.response": "certify.response.learning",
    "certify.steady": "certify.checks.steady",
    "certify.traces": "certify.response.traces",
    "certify.tube": "certify.tube.fit",
    "experiments.arguments": "experiments.cli.arguments",
    "experiments.bench_arm": "experiments.benchmarks.whole_arm",
    "experiments.bench_filter": "experiments.benchmarks.filters",
    "experiments.bench_learner": "experiments.benchmarks.learners",
    "experiments.bench_loop": "experiments.benchmarks.control",
    "experiments.cli": "experiments.cli.dispatch",
    "experiments.connect": "experiments.cli.connect",
    "experiments.console": "experiments.cli.console",
    "experiments.failures": "experiments.cli.failures",
    "experiments.job": "experiments.cli.job",
    "experiments.launch": "experiments.cli.launch",
    "experiments.reading": "experiments.cli.reading",
    "experiments.robots": "experiments.cli.robots",
    "experiments.scenarios": "experiments.cli.scenarios",
    "experiments.sweep": "experiments.cli.sweep",
    "experiments.timing": "experiments.benchmarks.timing",
    "experiments.verdict": "experiments.cli.verdict",
    "logs.align": "logs.columns.align",
    "logs.arrays": "logs.from_arrays",
    "logs.bags": "logs.formats.bags",
    "logs.cells": "logs.formats.cells",
    "logs.choose": "logs.columns.choose",
    "logs.clean": "logs.rows.clean",
    "logs.clock": "logs.columns.clock",
    "logs.columns": "logs.columns.lookup",
    "logs.containers": "logs.formats.containers",
    "logs.decoding": "logs.formats.decoding",
    "logs.glitches": "logs.rows.glitches",
    "logs.joint_names": "logs.formats.joint_names",
    "logs.layout": "logs.formats.layout",
    "logs.loading": "logs.columns.loading",
    "logs.merge": "logs.rows.merge",
    "logs.recording": "logs.rows.recording",
    "logs.scales": "logs.columns.scales",
    "logs.sources": "logs.formats.sources",
    "logs.table": "logs.formats.table",
    "logs.text": "logs.formats.text",
    "logs.timing": "logs.columns.sampling",
    "logs.topics": "logs.formats.topics",
    "report.certificate": "report.certificate_page",
    "report.comparison": "report.comparison_page",
    "report.lyapunov": "report.lyapunov_panels",
    "report.rehearsal": "report.rehearsal_page",
    "report.reproduction": "report.reproduction_page",
    "report.sweep": "report.sweep_table",
    "report.table": "report.table_one_text",
    "robot.arena": "robot.commissioning.region",
    "robot.collecting": "robot.commissioning.collecting",
    "robot.emulated_controller": "robot.ur.emulated_controller",
    "robot.emulator": "robot.ur.emulator",
    "robot.loop": "robot.drive",
    "robot.loop_robot": "robot.simulated.plant_robot",
    "robot.mujoco_arm": "robot.simulated.mujoco_arm",
    "robot.planning": "robot.commissioning.planning",
    "robot.pybullet_arm": "robot.simulated.pybullet_arm",
    "robot.servo_robot": "robot.simulated.servo_robot",
    "robot.shield": "robot.commissioning.supervision",
    "robot.simulated": "robot.simulated.base",
    "robot.steps": "robot.commissioning.collecting",
    "robot.surroundings": "robot.commissioning.workspace",
    "robot.timing": "robot.durations",
    "robot.trials": "robot.commissioning.region",
    "robot.ur": "robot.ur.connection",
    "robot.ur_client": "robot.ur.client",
    "safety.approach": "arms.collision.approach",
    "safety.arm": "arms.arm",
    "safety.arm_models": "arms.models",
    "safety.arrays": "runtime.arrays",
    "safety.barriers": "barriers.joint_space",
    "safety.clearance": "arms.collision.clearance",
    "safety.command": "cbf.command",
    "safety.compiled": "cbf.compiled",
    "safety.compiled_guard": "guard.compiled",
    "safety.conflict": "cbf.conflict",
    "safety.enclosure": "arms.fitting.enclosure",
    "safety.fences": "barriers.path_bounds",
    "safety.folds": "runtime.reductions",
    "safety.geometry": "arms.geometry",
    "safety.guard": "guard",
    "safety.held": "barriers.subset",
    "safety.holding_back": "guard.line_search",
    "safety.low_latency": "runtime.low_latency",
    "safety.model": "guard.model",
    "safety.monitor": "cbf.tube_monitor",
    "safety.packing": "runtime.packing",
    "safety.projection": "cbf.projection",
    "safety.ramp": "cbf.ramp",
    "safety.response": "guard.response",
    "safety.rows": "barriers.rows",
    "safety.shapes": "arms.shapes",
    "safety.steering": "guard.steering",
    "safety.stopping": "guard.stopping",
    "safety.targets": "guard.targets",
    "safety.tracking": "guard.monitor",
    "safety.watching": "guard.obstacle_motion",
    "sim.fit": "paper.fit",
    "sim.published": "paper.published",
    "sim.reproduction": "paper.reproduction",
    "sim.scenario": "scenes.scenario",
    "sim.scenario_fields": "scenes.fields",
    "sim.scenario_parser": "scenes.parser",
    "sim.scenario_run": "scenes.simulation",
    "sim.steps": "sim.step_log",
    "sim.table": "paper.table_one",
    "sim.trials": "trials.virtual",
    "trials.protection": "trials._runner",
    "urdf_file": "arms.files.urdf",
}

# Today's module: {a name that it had: where that is now}. A leading dot stands for the same module,
# and parentheses hold the old names of the first arguments.
NAMES = {
    "arms.collision.path_bound": {"arm_fence": "arms.collision.path_bound.arm_bound"},
    "barriers.path_bounds": {
        "Fence": "barriers.path_bounds.PathBound",
        "flat_fence": "barriers.path_bounds.planar_bound",
        "sampled_fence": "barriers.path_bounds.sampled_bound",
    },
    "barriers.subset": {"Held": "barriers.subset.JointSubset"},
    "cbf.tube_monitor": {"TubeShape": "cbf.tube_monitor.TubeLike"},
    "certify.response": {
        "History": "certify.tube.drift.History",
        "spread_rows": "certify.tube.drift.spread_rows",
        "unexplained": "certify.tube.drift.unexplained",
        "leftover_travel": "certify.tube.drift.leftover_travel",
        "drift": "certify.tube.drift.drift",
        "white_noise": "certify.tube.drift.white_noise",
    },
    "certify.tube.fit": {"Shape": "certify.tube.fit.TubeShape"},
    "experiments.cli.connect": {"show_surroundings": ".show_workspace"},
    "experiments.simulate": {
        name: f"experiments.cli._simulation_jobs.{name}"
        for name in ("MOST_TICKS", "PAPER_ALPHA", "PAPER_EPSILON")
    },
    "logs.rows.clean": {"Rows": "logs.rows.clean.Signals"},
    "lyapunov.learner": {
        "BLOCKS": "lyapunov.quadratic.BLOCKS",
        "KEPT": "lyapunov.quadratic.KEPT",
        "ROUNDS": "lyapunov.bisection.ROUNDS",
    },
    "report.page": {"Table": "report.page.Grid"},
    "robot.commissioning.region": {
        "Arena": ".Region",
        "journalled": ".with_journal(race)",
        "robot_race": ".robot_hazard_runner(robot joints center pace reach box shield)",
        "robot_runner": ".robot_batch_runner(robot arena journal on_trial shield)",
        "trial_runner": ".filter_trial_runner(robot arena scale alpha margin shield)",
    },
    "robot.commissioning.supervision": {"Shield": ".Supervisor"},
    "robot.commissioning.workspace": {"Surroundings": ".Workspace", "surroundings_of": ".workspace_of"},
    "robot.drive": {"Rows": "robot.drive.RowSink", "Trial": "robot.drive.Recording"},
    "robot.interface": {"Box": "robot.interface.JointBox", "ramp": "cbf.ramp.ramp_towards(current)"},
    "robot.ur.client": {"Arm": "robot.ur.client.RemoteArm"},
    "safety": {
        "Arm": "arms.arm.Arm",
        "arm_clearance": "arms.collision.clearance.arm_clearance",
        "box": "arms.shapes.box",
        "capsule": "arms.shapes.capsule",
        "dh_arm": "arms.models.dh_arm",
        "plane": "arms.shapes.plane",
        "ur_arm": "arms.models.ur_arm",
    },
    "scenes.batching": {name: f"_released.{name}" for name in ("Setup", "run_many", "run_one")},
    "scenes.simulation": {name: f"_released.{name}" for name in ("guard_scenario", "run_scenario")},
    "trials._runner": {
        "Course": ".HazardResult",
        "Gains": "sim._shields.Gains",
        "Protection": "sim._shields.AnyShield",
        "Race": ".HazardRunner",
        "begin": "_released.begin",
        "certified_gains": "trials.stress.certified_gains",
        "followed": ".with_tick(course)",
        "loop_race": ".plant_runner(loop)",
        "pace_of": ".hazard_scale",
        "protect": "_released.protect",
    },
    "trials.cells": {"run_jogs": ".run_in_cells(loop protection)"},
    "trials.comparison": {"Race": ".TrialRunner", "compare_designs": ".score_designs(log race)"},
    "trials.guard_rehearsal": {
        "guard_pace": ".guard_scale",
        "rehearse_guard": ".run_guard_trials(certificate plan model race)",
    },
    "trials.hazards": {
        "Pace": ".HazardScale",
        "draw_hazard": ".random_hazard(random pace)",
        "wall_trial": ".wall_hazard(pace)",
    },
    "trials.rehearsal": {"loop_runner": ".batch_runner(loop)"},
    "trials.stress": {
        "at_a_wall": ".timidity_at_a_wall(protection race pace)",
        "judge": ".score_shield(name protection race pace)",
        "judge_in_cells": ".score_in_cells(name protection runs loop)",
        "search": ".search_for_crossings(protection race pace)",
    },
    "trials.virtual": {"run_trials": ".run_filter_trials(loop)"},
}


def install() -> None:
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())


class _Finder(MetaPathFinder, Loader):
    """Serves a module that has moved, and gives one that is still there the names that it has lost."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        others = (finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, others), None)
        if spec is None or spec.loader is None:
            return ModuleSpec(name, self) if name.removeprefix(_ROOT) in MODULES else spec
        loader: Any = copy.copy(spec.loader)  # a loader may serve other modules too
        spec.loader, loader.exec_module = loader, partial(_execute, loader.exec_module)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_ROOT + MODULES[module.__name__.removeprefix(_ROOT)])


def _execute(exec_module: Any, module: ModuleType) -> None:
    exec_module(module)
    home, own = module.__name__.removeprefix(_ROOT), vars(module)
    if home in NAMES or home in MODULES or "__path__" in own:
        own["__getattr__"] = partial(_released, module, own.get("__getattr__"))
    if "__all__" in own:
        own["__all__"] = [*own["__all__"], *NAMES.get(home, ())]


def _released(module: ModuleType, own_lookup: Any, name: str) -> Any:
    home = module.__name__.removeprefix(_ROOT)
    if place := NAMES.get(home, {}).get(name):
        path, _, arguments = place.removesuffix(")").partition("(")
        holder, _, attribute = path.rpartition(".")
        found = getattr(import_module(_ROOT + (holder or home)), attribute)
        return _with_arguments(found, *arguments.split()) if arguments else found
    if f"{home}.{name}" in MODULES:
        return import_module(f"{module.__name__}.{name}")
    if own_lookup:
        return own_lookup(name)
    # `from package import submodule` asks here first, and must not start the old module's imports.
    if home in MODULES and not name.startswith("__") and not _is_submodule(module, name):
        return getattr(import_module(_ROOT + MODULES[home]), name)
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


@cache
def _with_arguments(function: Callable[..., Any], *names: str) -> Callable[..., Any]:
    """`function`, with these names for its first arguments."""
    today = inspect.signature(function)
    renamed = dict(zip(today.parameters, names, strict=False))
    parameters = [x.replace(name=renamed.get(x.name, x.name)) for x in today.parameters.values()]
    now_called = {old: new for new, old in renamed.items()}

    @wraps(function)
    def released(*arguments: Any, **named: Any) -> Any:
        return function(*arguments, **{now_called.get(name, name): value for name, value in named.items()})

    released.__signature__ = today.replace(parameters=parameters)  # type: ignore[attr-defined]
    return released


def _is_submodule(module: ModuleType, name: str) -> bool:
    return "__path__" in vars(module) and find_spec(f"{module.__name__}.{name}") is not None
