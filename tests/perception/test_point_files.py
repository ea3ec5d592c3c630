"""Files that are written here byte by byte, from the formats' descriptions, and a real scan."""

import io
import struct
import time
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf

POINTS = np.random.default_rng(0).uniform(-1, 1, (12, 3)).astype(np.float32).astype(float)
WITH_HOLES = np.insert(POINTS, [0, 5, 12], [[np.nan] * 3, [0, np.inf, 0], [np.nan] * 3], axis=0)


def table(points, kind):
    """The coordinates out of order, among other fields."""
    rows = np.zeros(len(points), [("label", "u2"), ("z", kind), ("x", kind), ("y", kind), ("rgb", "u4")])
    rows["x"], rows["y"], rows["z"], rows["rgb"] = *points.T, 0xFF8040
    return rows


def as_text(rows):
    return "".join(" \t".join(map(repr, row)) + " \r\n" for row in rows.tolist()).encode()


def pcd(encoding, kind="f4", points=WITH_HOLES, **changes):
    rows, size = table(points, kind), kind[1]
    header = {
        "VERSION": ".7",
        "FIELDS": "label z x y rgb",
        "SIZE": f"1 {size} {size} {size} 4",
        "TYPE": "U F F F U",
        "COUNT": "2 1 1 1 1",
        "WIDTH": len(rows) // 3,
        "HEIGHT": 3,
        "VIEWPOINT": "1 2 3 0 1 0 0",
        "POINTS": len(rows),
    } | changes
    body = rows.tobytes()
    if encoding == "ascii":
        body = b"".join(b"0 " + line for line in as_text(rows).splitlines(keepends=True))
    if encoding == "binary_compressed":  # field by field, in LZF's literal runs
        plain = b"".join(rows[name].tobytes() for name in rows.dtype.names)
        runs = (plain[at : at + 32] for at in range(0, len(plain), 32))
        packed = b"".join(bytes([len(run) - 1]) + run for run in runs)
        body = struct.pack("<II", len(packed), len(plain)) + packed
    lines = [f"{key} {value}\n" for key, value in header.items() if value is not None]
    return "".join(["# .PCD\n", *lines, f"DATA {encoding}\n"]).encode() + body


def ply(encoding, kind="f4", count=None, faces=""):
    rows, real = table(WITH_HOLES, kind), {"f4": "float", "f8": "double"}[kind]
    fields = zip(["ushort", real, real, real, "uint"], rows.dtype.names, strict=True)
    header = f"ply\nformat {encoding} 1.0\ncomment a scan\nelement vertex {count or len(rows)}\n"
    header += "".join(f"property {kind} {name}\n" for kind, name in fields)
    header += "element face 1\nproperty list uchar int vertex_indices\n" * bool(faces) + "end_header\n"
    body = rows.astype(rows.dtype.newbyteorder(">" if "big" in encoding else "<")).tobytes()
    return header.encode() + (as_text(rows) + faces.encode() if encoding == "ascii" else body)


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def npz(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(f"{name}.npy", member)
    return stream.getvalue()


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue()


GOOD = {
    **{
        f"{encoding} {kind}.{write.__name__}": write(encoding, kind)
        for write, encodings in {
            pcd: ("ascii", "binary", "binary_compressed"),
            ply: ("ascii", "binary_little_endian", "binary_big_endian"),
        }.items()
        for encoding in encodings
        for kind in ("f4", "f8")
    },
    "old.PCD": pcd("binary", VERSION=".5", COUNT=None, SIZE="2 4 4 4 4", WIDTH=None, HEIGHT=None),
    "padding.pcd": pcd("binary", FIELDS="_ z x y _"),
    "plain.npy": npy(WITH_HOLES),
    "organised.npy": npy(np.asfortranarray(WITH_HOLES.reshape(3, 5, 3), ">f4")),
    "coloured.npy": npy(np.hstack([WITH_HOLES, np.full((15, 3), 255)])),
    "records.npy": npy(table(WITH_HOLES, "f4")),
    "only.npz": npz(arr_0=npy(WITH_HOLES)),
    "named.npz": npz(colors=npy(POINTS + 1), points=npy(WITH_HOLES)),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("points")

    def read(name, contents, **options):
        (folder / name).write_bytes(contents)
        return mf.read_points(folder / name, **options)

    return read


@pytest.mark.parametrize("name", GOOD)
def test_each_format_gives_the_points_without_the_holes(read, name):
    np.testing.assert_array_equal(read(name, GOOD[name]), POINTS, strict=True)


@pytest.mark.parametrize("name", GOOD)
def test_a_file_that_is_cut_anywhere_is_refused(read, name):
    whole = GOOD[name]
    # In text, the last number may lose its last digits unseen. Here that is a colour.
    for length in range(0, len(whole) - 12 * ("ascii" in name), 7):
        with pytest.raises(mf.InputError, match=name):
            read(name, whole[:length])


@given(st.sampled_from(sorted(GOOD)), st.integers(0, 400), st.binary(min_size=1, max_size=4))
@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@pytest.mark.filterwarnings("ignore")
def test_any_damage_gives_points_or_an_input_error(read, name, at, noise):
    try:
        points = read(name, GOOD[name][:at] + noise + GOOD[name][at + len(noise) :])
    except mf.InputError:
        return
    assert points.shape[1:] == (3,) and np.isfinite(points).all()


BAD = {
    "empty.ply": (b"", "it is empty"),
    "none.pcd": (pcd("binary_compressed", points=POINTS[:0]), "no points"),
    "none.npy": (npy(POINTS[:0]), "no points"),
    "holes.pcd": (pcd("ascii", points=np.nan * POINTS), "only holes"),
    "zeros.npy": (npy(0 * POINTS), "only holes"),
    "many.pcd": (pcd("binary", POINTS=3 * 10**12, WIDTH=10**12), "claims 3,000,000,000,000 points"),
    "more.pcd": (pcd("binary_compressed", POINTS=3 * 10**6, WIDTH=10**6), "not that of 3,000,000 points"),
    "fewer.pcd": (pcd("binary", POINTS=3, WIDTH=1), "its data more"),
    "rows.pcd": (pcd("binary", HEIGHT=4), "15 points, in 4 rows of 5"),
    "wide.pcd": (pcd("binary", COUNT=f"{10**12} 1 1 1 1"), "numbers for each point"),
    "heavy.pcd": (pcd("binary", COUNT="9000 1 1 1 1", POINTS=3 * 10**6, WIDTH=10**6), "limit is 400 MB"),
    "fields.pcd": (pcd("binary", FIELDS="label z u v rgb"), "needs the fields x, y and z"),
    "text.pcd": (b"1 2 3\n" * 100_000, "no PCD header"),
    "many.ply": (ply("ascii", count=10**12), "claims 1,000,000,000,000 points"),
    "more.ply": (ply("ascii", count=16), "16 rows, and its data 15"),
    "fewer.ply": (ply("ascii", count=14), "14 rows, and its data 15"),
    "many.npy": (npy_header((10**12, 3)), "claims 1,000,000,000,000 points"),
    "many.npz": (npz(points=npy_header((10**12, 3))), "claims 1,000,000,000,000 points"),
    "pickle.npy": (npy(POINTS.astype(object)), "a pickle is never loaded"),
    "pickle.npz": (npz(points=npy(POINTS.astype(object))), "a pickle is never loaded"),
    "which.npz": (npz(a=npy(POINTS), b=npy(POINTS)), "one named points or xyz"),
    "transposed.npy": (npy(POINTS[:6].T), r"\(count, 3\), not \(3, 6\)"),
    "depth.npy": (npy(np.ones((48, 64))), r"\(count, 3\), not \(48, 64\)"),
    "millimetres.npy": (npy(1000 * POINTS), "scale=0.001"),
    "scan.las": (b"LASF", ".pcd, .ply, .npy, .npz"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_refused_at_once_with_the_cause(read, name):
    read("warm.ply", GOOD["ascii f4.ply"])
    began = time.process_time()
    with pytest.raises(mf.InputError, match=BAD[name][1]):
        read(name, BAD[name][0])
    assert time.process_time() - began < 1


def test_a_file_that_is_too_large_or_not_there_is_not_opened(tmp_path):
    with (tmp_path / "huge.pcd").open("wb") as file:
        file.truncate(201 << 20)
    for path, cause in {
        "huge.pcd": "larger than 200 MB",
        "lost.pcd": "no such file",
        "": "not a file",
    }.items():
        with pytest.raises(mf.InputError, match=cause):
            mf.read_points(tmp_path / path)


def test_points_are_scaled_then_turned_then_moved(read):
    found = read("mm.npy", npy(1000 * POINTS), scale=0.001, rpy=[0.1, 0.2, 0.3], xyz=[1, 2, 3])
    assert found == pytest.approx(Rotation.from_euler("xyz", [0.1, 0.2, 0.3]).apply(POINTS) + np.r_[1, 2, 3])
    assert read("far.npy", npy(POINTS + 15), scale=1) == pytest.approx(POINTS + 15)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scale": 0.001}, "leave scale out"),
        ({"scale": 1000}, "0.001 for millimetres"),
        ({"scale": 0}, "not be zero"),
        ({"rpy": [0, 0, 90]}, "degrees"),
        ({"xyz": [0, 0]}, "xyz must be"),
    ],
)
def test_a_placement_that_cannot_be_meant_is_refused(read, options, cause):
    with pytest.raises(mf.InputError, match=cause):
        read("metres.npy", npy(POINTS), **options)


def test_a_ply_with_faces_warns_that_they_are_not_covered(read):
    with pytest.warns(UserWarning, match=r"mf\.mesh"):
        read("mesh.ply", ply("ascii", faces="3 1 2 3\n"))


def test_the_real_scan_is_mostly_one_flat_table(shared_scenes):
    points = mf.read_points(shared_scenes / "table_with_mug.pcd")
    assert len(points) == pytest.approx(640 * 480 * 2 / 3, rel=0.05)
    a, b, c = np.random.default_rng(0).choice(points, (3, 50))
    normals = np.cross(b - a, c - a)
    heights = (points[::50] @ normals.T - (a * normals).sum(1)) / np.linalg.norm(normals, axis=1)
    assert (abs(heights) < 0.01).mean(axis=0).max() > 0.5
