"""Robot-learning data sets: LeRobot's folders, and HDF5 as ALOHA, robomimic and MATLAB 7.3 save it."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats._data_sets import ACTIONS, robosuite_controllers, with_roles
from mfcbf_jax.logs.formats.containers import array_tables, open_parquet
from mfcbf_jax.logs.formats.table import MAX_JOINTS, NotALog, Table, check_size

_MAX_INFO_BYTES = 4 << 20
_EPISODE = re.compile(r"(?i)(?:demo|episode|ep|traj|trajectory|trial)[_-]?\d+")
_RATES = ("fps", "rate_hz", "frequency", "control_freq")
_ALOHA = [f"{side}_{joint}" for side in ("left", "right") for joint in (*range(6), "gripper")]
_WIDEST = 4 * MAX_JOINTS  # a wider array is an image or a scan


def lerobot_root(path: Path) -> Path | None:
    """The data set that `path` is, or is a part of."""
    path = path.resolve()
    return next((p for p in (path, *list(path.parents)[:3]) if (p / "meta" / "info.json").is_file()), None)


def is_lerobot(path: Path) -> bool:
    return (path / "meta" / "info.json").is_file()


def parquet_parts(path: Path) -> list[Path]:
    return sorted((path / "data").rglob("*.parquet")) if path.is_dir() else [path]


def open_episodes(path: Path) -> Table:
    """A Parquet file, or all those of a LeRobot data set, with the joints' names from `meta/info.json`."""
    if not (parts := parquet_parts(path)):
        raise NotALog(f"The LeRobot data set {path} has no Parquet files under data/. Download them too.")
    info: dict[str, Any] = {}
    if root := lerobot_root(path):
        if (root / "meta" / "info.json").stat().st_size > _MAX_INFO_BYTES:
            raise InputError(f"{root / 'meta' / 'info.json'} is larger than {_MAX_INFO_BYTES >> 20} MB.")
        try:
            info = json.loads((root / "meta" / "info.json").read_bytes())
        except ValueError as error:
            raise InputError(f"{root / 'meta' / 'info.json'} is not JSON: {error}.") from None
    names = {key: _flat(feature.get("names")) for key, feature in info.get("features", {}).items()}
    return with_roles(replace(open_parquet(parts, path.resolve().name), rate=_rate(info.get("fps"))), names)


def open_hdf5(path: Path) -> list[list[Table]]:
    """The tables of each episode. Images, text and links to other files are not read."""
    import h5py

    episodes: dict[str, dict[str, Any]] = {}

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "biuf" or name.startswith("#"):
            return
        elsewhere, shape = item.is_virtual or item.external, item.shape or (1,)
        if elsewhere or len(shape) > 2 or item.attrs.get("MATLAB_class") == b"char":
            return
        if len(shape) == 1 or min(shape) <= _WIDEST:
            parts = name.split("/")
            cut = next((k + 1 for k, part in enumerate(parts[:-1]) if _EPISODE.fullmatch(part)), 0)
            episodes.setdefault("/".join(parts[:cut]), {})[".".join(parts[cut:])] = item

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(note)
        if len(episodes) > 1:
            episodes.pop("", None)
        check_size(path.name, unpacked=sum(8 * x.size for items in episodes.values() for x in items.values()))
        settings = {**file.attrs, **(file["data"].attrs if "data" in file else {})}
        described = " ".join(str(value) for value in settings.values())
        rate = next((settings[key] for key in _RATES if key in settings), None)
        if stated := re.search(r'"control_freq": *([\d.]+)', described):
            rate = float(stated[1])
        controllers = robosuite_controllers(settings.get("env_args"))
        arm = controllers.get("right", controllers.get("left"))
        velocities = "JOINT_VELOCITY" in (arm or described)
        opened = []
        for title in sorted(episodes, key=lambda title: (len(title), title)):
            arrays = {key: item[()] for key, item in episodes[title].items()}
            timed = {key for key, x in arrays.items() if _rows_first(x, arrays)}
            name = f"{path.name}, {title}" if title else path.name
            tables = array_tables(name, {k: arrays[k] for k in timed} or arrays, transpose=not timed)
            names = _action_names(arrays, "base" in controllers and not velocities)
            opened.append([with_roles(replace(t, rate=_rate(rate)), names, velocities) for t in tables])
    if not opened:
        raise NotALog(f"{path.name} holds no arrays of numbers. Save a MATLAB table with writetable.")
    return opened


def _rate(stated: Any) -> float | None:
    with suppress(TypeError, ValueError):
        return float(stated) if 0 < float(stated) < np.inf else None
    return None


def _action_names(arrays: Mapping[str, np.ndarray], on_base: bool) -> dict[str, list[str]]:
    """HDF5 names no joints, so these are ALOHA's layout, and robosuite's for an arm on a mobile base."""

    def width(key: str) -> int:
        return np.shape(arrays[key])[1] if np.ndim(arrays.get(key, 0)) == 2 else 0

    if width("observations.qpos") == len(_ALOHA):
        return {"action": _ALOHA}
    joints = width("obs.robot0_joint_pos")
    if on_base and (others := width("actions") - joints - 1) > 0:
        return {"actions": [*map(str, range(joints)), "gripper", *(f"base_{k}.vel" for k in range(others))]}
    return {}


def _rows_first(array: np.ndarray, arrays: Mapping[str, np.ndarray]) -> bool:
    """Beside actions, every array of the episode has a row for each of them."""
    return any(key in arrays and np.shape(array)[:1] == np.shape(arrays[key])[:1] for key in ACTIONS)


def _flat(names: Any) -> list[str]:
    """Version 2 may group the names, as in {"motors": [...]}."""
    if isinstance(names, Mapping):
        return [name for key, group in names.items() for name in _flat(group) or [str(key)]]
    if isinstance(names, list):
        return [name for item in names for name in _flat(item)]
    return [names] if isinstance(names, str) else []
