"""A mesh file's triangles, all of them or an error: a part that went missing would not be guarded.

Left to themselves, trimesh and pycollada skip what is broken.
"""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mfcbf_jax.arms.fitting.description import Triangles, placed
from mfcbf_jax.errors import InputError

MAX_BYTES = 200 << 20
MAX_ELEMENTS = 10_000_000  # triangles, or points
MAX_HEADER = 1 << 16  # bytes
_MAX_NODES = 100_000  # of a DAE, once each instance is counted
# What a DAE may get wrong, such as a texture that is not there, with no harm to its shape.
_APPEARANCE = re.compile(
    r"library_(?!geometries|nodes|visual_scenes).*|bind_material|instance_(light|camera)|extra|lines(trips)?"
)


def checked_file(path: str | Path) -> Path:
    """`path`, if it is a file that is neither empty nor too large. An error's message calls it "it"."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a path is needed, not {type(path).__name__}")
    file = Path(os.path.expanduser(path))
    if not os.path.isfile(file):
        raise InputError("it is not a file" if os.path.exists(file) else "there is no such file")
    if not os.access(file, os.R_OK):
        raise InputError("you may not read it")
    if not (size := file.stat().st_size):
        raise InputError("it is empty")
    if size > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES >> 20} MB, which is the limit")
    return file


def check_count(count: int, things: str) -> None:
    if count > MAX_ELEMENTS:
        raise InputError(f"it claims {count:,} {things}, and the limit is {MAX_ELEMENTS:,}")


@contextmanager
def reading() -> Iterator[None]:
    """Each format's reader fails in its own way."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"it cannot be read, and may be damaged or cut short ({cause:.200})") from None


def read_triangles(file: Path) -> Triangles:
    """Of all its bodies, where its nodes put them; in metres if it states its unit."""
    with reading():
        triangles = READERS.get(file.suffix.lower(), _any_format)(file)
    if not len(triangles):
        raise InputError("it has no triangles")
    if not np.isfinite(triangles).all():
        raise InputError("some of its corners are not finite")
    return triangles


def read_ply(file: Path) -> dict[str, Any]:
    """Its `vertices` and `faces`, where it has any."""
    from trimesh.exchange.ply import load_ply

    with file.open("rb") as stream:
        header, ended, _ = stream.read(MAX_HEADER).partition(b"end_header")
        if not ended:
            raise ValueError("it has no PLY header")
        counts = [int(count) for count in re.findall(rb"(?m)^\s*element\s+\S+\s+(\d+)", header)]
        check_count(max(counts, default=0), "points or faces")
        if re.search(rb"format\s+ascii", header):  # trimesh checks only a binary file's length.
            stream.seek(len(header))
            if (rows := sum(not line.isspace() for line in stream) - 1) != sum(counts):
                raise ValueError(f"its header has {sum(counts):,} rows, and its data {rows:,}")
        stream.seek(0)
        contents = load_ply(stream, fix_texture=False, skip_materials=True)
    # Text whose rows differ in length comes as objects.
    if np.asarray(contents.get("vertices", ())).dtype == object:
        raise ValueError("its rows differ in length")
    return contents


def _any_format(file: Path) -> Triangles:
    import trimesh

    scene = trimesh.load_scene(file, skip_materials=True, process=False)
    if scene.units is not None:
        scene = scene.convert_units("meters")
    return np.array(scene.to_mesh().triangles)


def _stl(file: Path) -> Triangles:
    contents = file.read_bytes()
    if len(contents) != 84 + 50 * int.from_bytes(contents[80:84], "little"):
        last = contents[-MAX_HEADER:].lower().rpartition(b"endsolid")
        if not last[1] or b"solid" in last[2].partition(b"\n")[2]:
            raise ValueError("it neither has the length that its header states, nor ends with endsolid")
    return _any_format(file)


def _obj(file: Path) -> Triangles:
    """Not by trimesh, which silently misreads relative indices, tabs, indents and a byte order mark."""
    from trimesh.util import decode_text

    text = re.sub(r"\\\r?\n", " ", decode_text(file.read_bytes()).lstrip("\ufeff"))
    vertices: list[tuple[float, ...]] = []
    faces: list[tuple[int, int, int]] = []
    for line in text.splitlines(keepends=True):
        kind, *words = line.partition("#")[0].split() or [""]
        if kind == "v":
            x, y, z = map(float, words[:3])
            vertices.append((x, y, z))
        elif kind == "f":
            numbers = [int(word.partition("/")[0]) for word in words]
            corners = [number - 1 if number >= 0 else len(vertices) + number for number in numbers]
            # Old exporters write a loose edge as a face of two corners, but only on a whole line.
            if min(corners) < 0 or (len(corners) < 3 and line[-1] not in "\r\n"):
                raise ValueError(f"it has the face {line.strip()}")
            faces += [(corners[0], *edge) for edge in pairwise(corners[1:])]
        elif kind == "surf":
            raise InputError("it has free-form surfaces; export it with polygons")
    return np.reshape(vertices, (-1, 3))[np.array(faces, int).reshape(-1, 3)]


def _ply(file: Path) -> Triangles:
    from trimesh.geometry import triangulate_quads

    contents = read_ply(file)
    if "faces" not in contents:
        raise InputError("it has points and no faces; read_points reads those")
    faces = triangulate_quads(contents["faces"])
    if len(faces) < contents["metadata"]["_ply_raw"]["face"]["length"]:
        raise ValueError("a face has fewer than three corners")
    return np.asarray(contents["vertices"], float)[faces]


def _dae(file: Path) -> Triangles:
    """Its up_axis is not applied, as in ROS."""
    from collada import Collada
    from collada.polylist import Polylist
    from collada.scene import GeometryNode

    document = Collada(io.BytesIO(_shape_only(file)))
    if document.scene is None:
        raise ValueError("it has no scene")
    unit = np.diag([*3 * [document.assetInfo.unitmeter or 1.0], 1.0])
    waiting, found, count = (
        [(node, unit) for node in reversed(document.scene.nodes)],
        [np.zeros((0, 3, 3))],
        0,
    )
    for _ in range(_MAX_NODES):
        if not waiting:
            return np.vstack(found)
        node, pose = waiting.pop()
        if not isinstance(node, GeometryNode):
            waiting += [(child, pose @ node.matrix) for child in reversed(node.children)]
            continue
        for primitive in filter(len, node.geometry.primitives):
            faces = primitive.triangleset() if isinstance(primitive, Polylist) else primitive
            check_count(count := count + len(faces), "triangles")
            found.append(placed(faces.vertex[faces.vertex_index].astype(float), pose))
    raise InputError(f"it has more than {_MAX_NODES:,} nodes, which is the limit")


def _shape_only(file: Path) -> bytes:
    """A DAE without its appearance, so that any fault that is left is one of its shape."""
    root = ElementTree.parse(file).getroot()
    for parent in root.iter():
        parent[:] = [
            child[0] if tag == "ph" else child  # pycollada would skip a polygon with holes: take its outline
            for child in parent
            if not _APPEARANCE.fullmatch(tag := child.tag.rpartition("}")[2])
        ]
    return ElementTree.tostring(root)


READERS = {".stl": _stl, ".obj": _obj, ".dae": _dae, ".ply": _ply}
