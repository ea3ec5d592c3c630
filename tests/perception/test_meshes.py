"""Meshes as obstacles, against Coal's distances to their triangles."""

import time
import warnings

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf
from mfcbf_jax.perception.meshes import _covering_lattice, _longest_edge_first

CUBE = trimesh.creation.box([0.04] * 3)
# A rod, whose joints are its place and its direction.
ROD = mf.dh_arm(
    d=[0] * 5,
    a=[0] * 5,
    alpha=np.radians([-90, -90, 0, 90, 0]),
    theta=np.radians([0, -90, 0, 0, 0]),
    prismatic=[0, 1, 2],
    radius=None,
).with_capsule("rod", [0, 0, 0], [0.06, 0, 0], 0.005)


def bin_of(size):
    """Open at the top."""
    box = trimesh.creation.box(size)
    box.update_faces(box.face_normals[:, 2] < 0.5)
    return box


def bounds(cloud):
    points = cloud.points
    return np.array([points.min(axis=0), points.max(axis=0)])


corner = st.tuples(*[st.integers(-20, 20).map(float) | st.floats(-20, 20)] * 3)


@given(st.tuples(corner, corner, corner), st.sampled_from([1, 0.1, 1e-3, 0]))
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
def test_the_lattice_lies_on_a_triangle_and_covers_it(corners, fatness):
    a, b, c = np.array(corners)
    triangle = np.array([a, b, fatness * c + (1 - fatness) * (0.3 * a + 0.7 * b)])
    points = _covering_lattice(_longest_edge_first(triangle[None]), 1.0)
    random = np.random.default_rng(0)
    shares = np.vstack([np.eye(3), *(random.dirichlet([x] * 3, 1500) for x in (0.1, 1))])
    assert KDTree(points).query(shares @ triangle)[0].max() <= 0.5**0.5 + 1e-5
    # Within a convex hull is behind each of its planes.
    directions = random.normal(size=(3, 200))
    assert (points @ directions <= (triangle @ directions).max(axis=0) + 1e-4).all()


@pytest.mark.parametrize("suffix", ["stl", "obj", "dae", "ply"])
def test_h_is_below_coals_distance_by_at_most_two_resolutions(suffix, tmp_path):
    coal, random = pytest.importorskip("coal"), np.random.default_rng(0)
    ring = trimesh.creation.annulus(0.02, 0.03, 0.04).apply_translation([0.02, 0, 0])
    whole = trimesh.util.concatenate([bin_of([0.2, 0.15, 0.1]), ring])
    whole.export(path := tmp_path / f"bin.{suffix}")
    xyz, rpy, scale = [0.02, -0.01, 0.03], [0.3, -0.5, 1], [1, -0.8, 1.2]
    cell = mf.arm_clearance(ROD, mf.mesh(path, xyz, rpy, scale), self_collision=False)

    model = coal.BVHModelOBBRSS()
    model.beginModel(len(whole.faces), len(whole.vertices))
    model.addVertices(Rotation.from_euler("xyz", rpy).apply(whole.vertices * scale) + xyz)
    model.addTriangles(np.array(whole.faces))
    model.endModel()
    short = []
    for q in random.uniform(-1, 1, (25, 5)) * [0.15, 0.15, 0.15, 3, 3]:
        pose = ROD.flange_pose(q)
        rod = coal.Transform3s(pose[:3, [1, 2, 0]], pose[:3] @ [0.03, 0, 0, 1])
        asked = coal.DistanceRequest(), coal.DistanceResult()
        true = coal.distance(model, coal.Transform3s(), coal.Capsule(0.005, 0.06), rod, *asked)
        h, names = cell.named_values(q)
        assert names == ["rod to bin"] and (true > 0 or h < 0)
        short += [true - h.item()] * (true > 0)
    assert len(short) > 12 and 0 <= min(short) <= max(short) <= 2 * 0.002


def test_the_inside_of_a_bin_in_millimetres_is_free(tmp_path):
    bin_of([200, 200, 200]).export(path := tmp_path / "bin.STL")
    with pytest.raises(mf.InputError, match=r"bin.STL: .* looks like millimetres. Give scale=0.001"):
        mf.mesh(path)
    cell = mf.arm_clearance(ROD, mf.mesh(path, scale=0.001, name="tote"), self_collision=False)
    h, names = cell.named_values(np.zeros(5))  # upright, in the middle
    assert 0.091 < h.item() < 0.095 and names == ["rod to tote"]


def test_a_large_mesh_of_slivers_gets_the_finest_resolution_that_fits(tmp_path):
    trimesh.creation.cylinder(0.3, 2, sections=1000).export(path := tmp_path / "tank.stl")
    began = time.process_time()
    with warnings.catch_warnings(action="error"):
        cloud = mf.mesh(path, rpy=[0.7, 0.6, 0])
    assert 500_000 < len(cloud.points) < 1_000_000 and time.process_time() - began < 10


def test_a_resolution_that_does_not_fit_is_coarsened_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("mfcbf_jax.perception.meshes._VOXELS", 1000)
    CUBE.export(path := tmp_path / "cube.stl")
    with pytest.warns(UserWarning, match="too large for a resolution of 0.001 m"):
        assert mf.mesh(path, resolution=0.001).resolution > 0.004
    assert mf.mesh(path, resolution=0.02).resolution == 0.02


def dae(face='<polylist count="1">{}<vcount>4</vcount><p>0 1 2 3</p></polylist>', second="#plate", more=""):
    """In inches, with a texture that is missing. A plate, and a copy that is turned and then moved."""
    face = face.format('<input semantic="VERTEX" source="#corners" offset="0"/>')
    return f"""<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
    <asset><unit meter="0.0254" name="inch"/><up_axis>Y_UP</up_axis></asset>
    <library_materials><material id="paint"><instance_effect url="#lost"/></material></library_materials>
    <library_geometries><geometry id="plate"><mesh>
      <source id="numbers"><float_array id="xyz" count="12">0 0 0 2 0 0 2 1 0 0 1 0</float_array>
        <technique_common><accessor source="#xyz" count="4" stride="3">
          <param name="X" type="float"/><param name="Y" type="float"/><param name="Z" type="float"/>
        </accessor></technique_common></source>
      <vertices id="corners"><input semantic="POSITION" source="#numbers"/></vertices>{face}
    </mesh></geometry></library_geometries>
    <library_nodes><node id="part"><rotate>1 0 0 90</rotate><instance_geometry url="{second}"/></node>{more}
    </library_nodes>
    <library_visual_scenes><visual_scene id="all">
      <node><instance_geometry url="#plate"><bind_material><technique_common>
        <instance_material symbol="a" target="#paint"/></technique_common></bind_material></instance_geometry>
        {'<instance_node url="#n0"/>' * bool(more)}</node>
      <node><translate>0 -3 20</translate><instance_node url="#part"/></node>
    </visual_scene></library_visual_scenes>
    <scene><instance_visual_scene url="#all"/></scene></COLLADA>"""


@pytest.mark.parametrize(
    "text",
    [dae(), dae('<polygons count="1">{}<ph><p>0 1 2 3</p><h>0 1 2</h></ph></polygons>')],
    ids=["polylist", "holed"],
)
def test_a_dae_has_its_unit_and_every_instance_where_its_nodes_put_it(text, tmp_path):
    (path := tmp_path / "plates.dae").write_text(text)
    assert bounds(mf.mesh(path)) == pytest.approx(0.0254 * np.array([[0, -3, 0], [2, 1, 21]]), abs=0.002)
    with pytest.raises(mf.InputError, match="leave scale out"):
        mf.mesh(path, scale=0.001)


def text_stl(*offsets):
    return "".join(CUBE.copy().apply_translation([x, 0, 0]).export(file_type="stl_ascii") for x in offsets)


TWO_BODIES = {
    "two.stl": text_stl(0, 0.1),
    "typed.obj": "\ufeffv\t-.02 -.02 -.02\r\n  v 0 -.02 0 1 1 1\r\nv 0 0 0 # a\r\nf\t-3 -2 -1\r\nvn 0 0 1\r\n"
    "v .1 0 .02\r\nv .12 0 .02\r\nv .12 .02 .02\r\n f 4//1 \\\r\n5//1 6//1",
    "two.obj": "mtllib lost.mtl\no a\nusemtl red\nv -.02 -.02 -.02\nv 0 -.02 0\nv 0 0 0\nf 1 2 3\n"
    "o b\nusemtl blue\nv .1 0 .02\nv .12 0 .02\nv .12 .02 .02\nv .1 .02 .02\nf -4 -3 -2 -1\n",
}


@pytest.mark.parametrize("name", TWO_BODIES)
def test_every_body_counts(name, tmp_path):
    (tmp_path / name).write_bytes(TWO_BODIES[name].encode())
    assert bounds(mf.mesh(tmp_path / name)) == pytest.approx(
        np.array([[-0.02] * 3, [0.12, 0.02, 0.02]]), abs=0.002
    )


DOUBLING = "".join(
    f'<node id="n{k}">' + f'<instance_node url="#n{k + 1}"/>' * 2 + "</node>" for k in range(40)
)
BAD = {
    "empty.stl": ("", "it is empty"),
    "cut.stl": (CUBE.export(file_type="stl")[:-20], "cut short"),
    "many.stl": (bytes(80) + b"\xff" * 4 + bytes(50), "length that its header states"),
    "second body cut.stl": (text_stl(0, 0.1)[:-300], "cut short"),
    "nan.obj": ("v 0 0 0\nv 1 0 0\nv 0 1 0\nv nan 0 0\nf 1 2 3\nf 1 2 4\n", "not finite"),
    "index.obj": ("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\nf 1 2 9\n", "damaged"),
    "cut.obj": ("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\nf 1 2", "the face f 1 2"),
    "flat.obj": ("v 0 0 0\nv 1 0\nv 0 1 0\nf 1 2 3\n", "damaged"),
    "points.obj": ("v 0 0 0\nv 1 0 0\nv 0 1 0\n", "no triangles"),
    "points.ply": (trimesh.PointCloud(CUBE.vertices).export(file_type="ply"), "read_points"),
    "cut.ply": (CUBE.export(file_type="ply", encoding="ascii")[:-3], "damaged"),
    "cut.dae": (dae()[:-200], "cut short"),
    "lost body.dae": (dae(second="#lost"), "damaged"),
    "doubling.dae": (dae(more=DOUBLING + '<node id="n40"/>'), "100,000 nodes"),
    "part.step": ("ISO-10303-21;", "export it as"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_refused_with_the_cause(name, tmp_path):
    contents, cause = BAD[name]
    (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
    with pytest.raises(mf.InputError, match=f"Cannot use the mesh .*{name}: .*{cause}"):
        mf.mesh(tmp_path / name)


@pytest.mark.parametrize("resolution", [0, -1, np.nan, 5, "fine"])
def test_a_bad_resolution_is_refused(resolution, tmp_path):
    CUBE.export(path := tmp_path / "cube.stl")
    with pytest.raises(mf.InputError, match="resolution"):
        mf.mesh(path, resolution=resolution)
