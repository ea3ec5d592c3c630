"""Points from PCD, PLY and NumPy files.

A part of a scan that went missing would be free space. So a header is checked against its data, before
anything is allocated on its word.
"""

import io
import math
import struct
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms.files._meshes import MAX_BYTES, MAX_HEADER, check_count, checked_file, read_ply, reading
from mfcbf_jax.errors import InputError
from mfcbf_jax.perception._placement import in_metres
from mfcbf_jax.runtime.arrays import Numbers

_MAX_UNPACKED = 2 * MAX_BYTES
_MAX_NUMBERS = 10_000  # for each point of a PCD, whose longest descriptors have about 2,000
_MAX_COLUMNS = 9  # of an array: x, y and z, with a colour and a normal


def read_points(
    path: str | Path, *, xyz: Numbers = 0.0, rpy: Numbers = 0.0, scale: Numbers | None = None
) -> Float[np.ndarray, "count 3"]:
    """The points of a .pcd, .ply, .npy or .npz file, in metres, for `point_cloud`.

    Holes, which are NaN or infinite, are left out. A file that is damaged, empty, or over 200 MB or ten
    million points raises `InputError`.

    Args:
        path: Of a PCD or PLY with the fields x, y and z; or of an array of shape (..., 3).
        xyz: Where the file's origin is, in the obstacles' frame. A PCD's VIEWPOINT is not applied.
        rpy: How the file's axes are turned, as in a URDF.
        scale: The length of the file's unit in metres: 0.001 for millimetres. Without it, the unit is the
            metre, and points that are mostly over 10 from the origin are refused.
    """
    try:
        file = checked_file(path)
        if (reader := _READERS.get(file.suffix.lower())) is None:
            raise InputError(f"its name must end in one of {', '.join(_READERS)}")
        with reading():
            points = reader(file)
        points = points[np.isfinite(points).all(axis=1)].astype(float)
        distances = abs(points).max(axis=1)
        if not distances.any():  # Some cameras write a hole as zeros.
            raise InputError("it has no points, or only holes")
        return in_metres(points, float(np.median(distances[distances > 0])), xyz, rpy, scale)
    except InputError as error:
        raise InputError(f"Cannot use the points in {path}: {error}.") from None


def _pcd(file: Path) -> np.ndarray:
    from pypcd4 import Encoding, MetaData, PointCloud

    with file.open("rb") as stream:
        lines = _pcd_header(stream)
        body = stream.read()
    header = MetaData.parse_header(lines)
    count = header.points
    check_count(count, "points")
    if count != header.width * header.height:
        raise ValueError(f"its header has {count:,} points, in {header.height:,} rows of {header.width:,}")
    if not len(header.fields) == len(header.size) == len(header.type) == len(header.count):
        raise ValueError("its header's FIELDS, SIZE, TYPE and COUNT differ in length")
    if sum(header.count) > _MAX_NUMBERS:
        raise ValueError(f"its header claims {sum(header.count):,} numbers for each point")
    layout = header.build_dtype()
    _check_fields(layout.names or ())
    if header.data == Encoding.ASCII:  # pypcd4 takes only single spaces, and none at a line's end.
        with warnings.catch_warnings(action="ignore"):  # of no rows
            rows = np.loadtxt(io.BytesIO(body), [(name, float) for name in layout.names or ()], ndmin=1)
    else:
        size = count * layout.itemsize
        _check_unpacked(size)
        if count and header.data != Encoding.BINARY and struct.unpack_from("<II", body)[1] != size:
            raise ValueError(f"its compressed data is not that of {count:,} points")
        if header.data == Encoding.BINARY and body[size:].strip(b"\0\r\n"):  # PCL may pad with zeros.
            raise ValueError(f"its header has {count:,} points, and its data more")
        vetted: Any = io.BytesIO(header.compose_header().encode() + body)
        rows = PointCloud.from_fileobj(vetted).pc_data
    if len(rows) != count:
        raise ValueError(f"its header has {count:,} points, and its data {len(rows):,}")
    return _coordinates(rows)


def _pcd_header(stream: io.BufferedReader) -> list[str]:
    """Its lines as version 0.7 has them. Earlier versions may leave some out."""
    entries: dict[str, list[str]] = {}
    while "DATA" not in entries:
        line = stream.readline(MAX_HEADER)
        if not line or stream.tell() > MAX_HEADER:
            raise ValueError("it has no PCD header")
        if words := line.decode("utf-8-sig", "replace").partition("#")[0].split():
            entries[words[0]] = words[1:]
    if missing := [key for key in ("FIELDS", "SIZE", "TYPE", "POINTS") if not entries.get(key)]:
        raise ValueError(f"its header has no {missing[0]}")
    defaults = {"COUNT": ["1"] * len(entries["FIELDS"]), "WIDTH": entries["POINTS"]}
    return [" ".join([key, *words]) for key, words in (defaults | entries | {"VERSION": ["0.7"]}).items()]


def _ply(file: Path) -> np.ndarray:
    contents = read_ply(file)
    if len(contents.get("faces", ())):
        warnings.warn(
            f"{file} is a mesh, and only its corners are read as points. mf.mesh covers its faces too.",
            stacklevel=3,
        )
    return np.reshape(contents.get("vertices", ()), (-1, 3))


def _npy(file: Path) -> np.ndarray:
    with file.open("rb") as stream:
        return _array(stream)


def _npz(file: Path) -> np.ndarray:
    with zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        chosen = names if len(names) == 1 else [name for name in ("points", "xyz") if name in names]
        if not chosen:
            raise InputError(f"it must hold one array, or one named points or xyz, not {names!s:.200}")
        with archive.open(f"{chosen[0]}.npy") as stream:
            return _array(stream)


def _array(stream: IO[bytes]) -> np.ndarray:
    layout = np.lib.format
    old = layout.read_magic(stream) == (1, 0)
    shape, _, dtype = (layout.read_array_header_1_0 if old else layout.read_array_header_2_0)(stream)
    if dtype.hasobject or not (dtype.names or dtype.kind in "fiu"):
        raise InputError(f"it must hold real numbers, not {dtype}; a pickle is never loaded")
    # Further columns are told from a transposed array, or an image, by being few among many rows.
    wider = len(shape) > 1 and 3 < shape[-1] <= _MAX_COLUMNS < shape[0]
    if not (dtype.names or shape[-1:] == (3,) or wider):
        raise InputError(f"its array must have the shape (count, 3), not {shape}")
    check_count(math.prod(shape if dtype.names else shape[:-1]), "points")
    _check_unpacked(math.prod(shape) * dtype.itemsize)
    stream.seek(0)
    array = layout.read_array(stream, allow_pickle=False)
    return _coordinates(array.ravel()) if dtype.names else array[..., :3].reshape(-1, 3)


def _coordinates(rows: np.ndarray) -> np.ndarray:
    _check_fields(rows.dtype.names or ())
    return np.stack([rows[axis] for axis in "xyz"], axis=1, dtype=float).reshape(len(rows), 3)


def _check_fields(names: tuple[str, ...]) -> None:
    if not {"x", "y", "z"} <= set(names):
        raise InputError(f"it needs the fields x, y and z, and has {', '.join(names):.200}")


def _check_unpacked(size: int) -> None:
    if size > _MAX_UNPACKED:
        raise InputError(f"it claims {size >> 20:,} MB of data, and the limit is {_MAX_UNPACKED >> 20} MB")


_READERS: dict[str, Callable[[Path], np.ndarray]] = {".pcd": _pcd, ".ply": _ply, ".npy": _npy, ".npz": _npz}
