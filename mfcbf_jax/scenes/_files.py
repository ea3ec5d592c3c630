"""The meshes and scans of a scene. The jobs of a sweep share those that they do not change."""

import os
import warnings
from functools import lru_cache
from pathlib import Path

from mfcbf_jax.arms.cloud import PointCloud
from mfcbf_jax.scenes.fields import MeshFields, PointsFields

MOST_FILES = 16  # in one scene


def cloud_of(entry: MeshFields | PointsFields, folder: Path) -> tuple[PointCloud, list[str]]:
    """The cloud, and what reading it warned of."""
    file = (folder / os.path.expanduser(entry.path)).absolute()
    found = file.stat() if os.path.isfile(file) else None
    version = found and (found.st_ino, found.st_size, found.st_mtime_ns)
    return _read(type(entry), entry.model_dump_json(exclude={"until", "ignore"}), file, version)


@lru_cache(maxsize=MOST_FILES)
def _read(
    kind: type[MeshFields | PointsFields], settings: str, file: Path, _version: object
) -> tuple[PointCloud, list[str]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        cloud = kind.model_validate_json(settings).read(file)
    return cloud, [str(warning.message) for warning in caught if warning.category is UserWarning]
