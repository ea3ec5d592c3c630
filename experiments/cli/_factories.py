"""A user's own robot, controller or shield, from the factory that its config names by `_target_`."""

import importlib
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from jax.tree_util import Partial
from omegaconf import DictConfig, OmegaConf

import mfcbf_jax
from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli.user_configs import FOLDERS
from mfcbf_jax.sim._closed_loop import as_controller, closed_loop
from mfcbf_jax.sim._parts import Plant, Shield
from mfcbf_jax.sim._plants import as_plant

_LABELS = ("name", "kind", "file", "joints", "start")  # ours: a factory gets one only by asking for it
_NOT_USERS = (
    sys.prefix,
    sys.base_prefix,
    str(Path(mfcbf_jax.__file__).parent),
    str(Path(__file__).parent),
    "<",
)
_STANDING = Plant(lambda q, key: q, lambda q, u: (q, q, 0 * q), 1.0)  # on which other parts are traced


@dataclass(frozen=True)
class Factory:
    role: str  # robot, controller or shield
    target: str
    function: Callable[..., Any]
    arguments: dict[str, Any]

    def asks_for(self, name: str) -> bool:
        with suppress(ValueError):  # A built-in function may have no signature.
            return name in inspect.signature(self.function).parameters
        return False

    def given(self, **values: Any) -> "Factory":
        """With those of `values` that it asks for, and that its config leaves open."""
        taken = {k: v for k, v in values.items() if self.asks_for(k) and self.arguments.get(k) is None}
        return replace(self, arguments=self.arguments | {k: v for k, v in taken.items() if v is not None})

    def make(self, **changes: Any) -> Any:
        """A `Plant`, a `Controller` or a `Shield`."""
        with self.blamed(), jax.enable_x64(True):
            made = self.function(**self.arguments | changes)
            if self.role != "shield":
                return as_plant(made) if self.role == "robot" else as_controller(made)
            if not isinstance(made, Shield):
                raise InputError(f"It must return a Shield(init, step), not {made!r:.60}.")
            return made

    def check(self, part: Any, start: np.ndarray, barriers: Any = (), plant: Plant | None = None) -> None:
        """Trace one tick, so that a fault shows before anything runs, and under this factory's name."""
        controller = part if self.role == "controller" else lambda _, q: q
        shield = part if self.role == "shield" else None
        plant = part if self.role == "robot" else plant or _STANDING

        def tick() -> Any:
            loop = closed_loop(plant, controller, shield, barriers)
            return loop.run(start, jax.random.key(0), 1)

        with self.blamed(), jax.enable_x64(True):
            if (shape := jax.eval_shape(tick).wanted.shape[1:]) != start.shape:
                raise InputError(f"The controller's command must have shape {start.shape}, not {shape}.")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else _described(error)
            raise InputError(f"The {self.role} from {self.target} cannot be used. {cause}") from error


def names_code(node: Any) -> bool:
    return OmegaConf.is_dict(node) and "_target_" in node


def name_of(node: DictConfig) -> str:
    return str(node.get("name") or str(node.get("_target_", node.get("kind", "loop"))).rpartition(".")[2])


def factory_of(node: Any, role: str) -> Factory:
    """Its module may lie in the working folder, in a --config-dir, or beside its config."""
    if not names_code(node) or not isinstance(target := node._target_, str):
        raise InputError(f"A {role}'s config must name its factory, as in `_target_: my_module.make_{role}`.")
    _look_in(*([Path(node.file).parent] if node.get("file") else []), *_config_folders(role), Path.cwd())
    try:
        function = instantiate({"_target_": target}, _partial_=True)  # which keeps Hydra's checks on a call
        bound = instantiate(node, _partial_=True, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(f"The {role}'s factory {target} cannot be loaded. {_described(cause)}") from error
    if bound.args:
        raise InputError(f"Give the arguments of the {role}'s factory by name, not as _args_.")
    own = {name: value for name, value in bound.keywords.items() if name not in _LABELS}
    labels = {name: bound.keywords.get(name) for name in _LABELS if name != "kind"}
    return Factory(role, target, function, own).given(**labels)


def batchable(factories: Sequence[Factory], parts: Sequence[Any], check: Callable[[Any], None]) -> list[Any]:
    """The parts of a sweep's jobs, in one form if they can be, so that they run as one batch.

    Closures hide their numbers from `vmap`. So each part becomes a call of the factory, made while tracing,
    on the numbers that differ between the jobs. That is dropped if `check` finds that it cannot be traced.
    """
    first = factories[0]
    swept = [
        name
        for name, value in first.arguments.items()
        if not all(_same(value, x.arguments.get(name)) for x in factories)
    ]
    numbers = all(type(x.arguments.get(name)) in (int, float) for x in factories for name in swept)
    if not numbers or len({jax.tree.structure(part) for part in parts}) == 1:
        return list(parts)

    def make(**changes: Any) -> Any:
        return first.make(**changes)

    def remade(factory: Factory, part: Any) -> Any:
        recipe = Partial(make, **{name: factory.arguments[name] for name in swept})
        functions = [name for name, value in vars(part).items() if callable(value)]
        return replace(part, **{name: Partial(_function_of_made(name), recipe) for name in functions})

    alike = [remade(*pair) for pair in zip(factories, parts, strict=True)]
    try:
        with jax.enable_x64(True):
            jax.eval_shape(check, alike[0])
    except InputError:
        return list(parts)
    return alike


@cache
def _function_of_made(name: str) -> Callable[..., Any]:
    return lambda recipe, *arguments, **named: getattr(recipe(), name)(*arguments, **named)


def _same(one: Any, other: Any) -> bool:
    plain = (int, float, str, bool, list, dict)
    return one is other or (type(one) is type(other) and isinstance(one, plain) and repr(one) == repr(other))


def _config_folders(role: str) -> list[Path]:
    folders = [Path(x) for x in os.environ.get(FOLDERS, "").split(os.pathsep) if x]
    return [place for folder in folders for place in (folder, folder / role)]


def _look_in(*folders: Path) -> None:
    sys.path[:0] = [folder for folder in dict.fromkeys(map(str, folders)) if folder not in sys.path]
    importlib.invalidate_caches()


def _described(error: BaseException) -> str:
    """Its first line, and the last place in the user's own code that it passed."""
    frames = [x for x in traceback.extract_tb(error.__traceback__) if not x.filename.startswith(_NOT_USERS)]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}{place}"
