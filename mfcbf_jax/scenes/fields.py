"""The fields of a scenario file. docs/scenes.md describes each."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field
from pydantic_core import PydanticCustomError

from mfcbf_jax.arms.cloud import PointCloud, point_cloud
from mfcbf_jax.arms.shapes import Box, Capsule, Cylinder, box, capsule, cylinder, plane
from mfcbf_jax.barriers.joint_space import HalfSpace, Sphere, half_space, sphere
from mfcbf_jax.perception.meshes import mesh
from mfcbf_jax.perception.point_files import read_points


def _unquoted(kind: type) -> BeforeValidator:
    """A number in quotes, or with a typeset minus, is that number. Any other text is left to be refused."""

    def read(value: Any) -> Any:
        with suppress(ValueError):
            if isinstance(value, str) and "_" not in value:
                return kind(value.replace("\N{MINUS SIGN}", "-"))
        return value

    return BeforeValidator(read)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _nested(value: Any) -> Any:
    return value if isinstance(value, list) and value and isinstance(value[0], list) else [value]


def _named(value: Any) -> Any:
    """Entries by name, from a mapping or a list. An entry set to null is left out."""
    if isinstance(value, list):
        value = {f"obstacle {index}": entry for index, entry in enumerate(value)}
    if isinstance(value, dict):
        return {str(name): entry for name, entry in value.items() if entry is not None}
    return {} if value is None else value


def _fixed(velocity: list[float] | None) -> None:
    if any(velocity or ()):
        raise PydanticCustomError("fixed", "must be zero for a mesh or a scan, which cannot move")


Number = Annotated[float, Field(allow_inf_nan=False), _unquoted(float)]
_Whole = Annotated[int, _unquoted(int)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Vector = Annotated[list[Number], Field(min_length=1)]
Point = Annotated[list[Number], Field(min_length=3, max_length=3)]
Limit = Annotated[list[Annotated[float, Field(ge=-float("inf")), _unquoted(float)]], BeforeValidator(_listed)]


class Fields(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class ObstacleFields(Fields):
    velocity: Vector | None = None
    until: NonNegative = float("inf")


class SphereFields(ObstacleFields):
    shape: Literal["sphere"]
    center: Vector
    radius: NonNegative

    def build(self) -> Sphere:
        return sphere(self.center, self.radius)


class HalfSpaceFields(ObstacleFields):
    shape: Literal["half_space"]
    normal: Vector
    offset: Number

    def build(self) -> HalfSpace:
        return half_space(self.normal, self.offset)


class CellFields(ObstacleFields):
    ignore: Annotated[list[str], BeforeValidator(_listed)] = []


class BallFields(CellFields, SphereFields):
    center: Point


class CapsuleFields(CellFields):
    shape: Literal["capsule", "cylinder"]
    start: Point
    end: Point
    radius: NonNegative

    def build(self) -> Capsule | Cylinder:
        return (capsule if self.shape == "capsule" else cylinder)(self.start, self.end, self.radius)


class BoxFields(CellFields):
    shape: Literal["box"]
    center: Point
    size: Point
    rpy: Point = [0, 0, 0]

    def build(self) -> Box:
        return box(self.center, self.size, self.rpy)


class PlaneFields(CellFields):
    shape: Literal["plane"]
    point: Point
    normal: Point

    def build(self) -> HalfSpace:
        return plane(self.point, self.normal)


class FileFields(CellFields):
    path: Annotated[str, Field(min_length=1)]
    xyz: Point = [0, 0, 0]
    rpy: Point = [0, 0, 0]
    scale: Annotated[list[Number], BeforeValidator(_listed)] | None = None
    velocity: Annotated[Vector | None, AfterValidator(_fixed)] = None


class MeshFields(FileFields):
    shape: Literal["mesh"]
    resolution: Positive | None = None

    def read(self, file: Path) -> PointCloud:
        return mesh(file, self.xyz, self.rpy, self.scale, self.resolution)


class PointsFields(FileFields):
    shape: Literal["points"]
    resolution: Positive = 0.01
    margin: NonNegative = 0.0

    def read(self, file: Path) -> PointCloud:
        points = read_points(file, xyz=self.xyz, rpy=self.rpy, scale=self.scale)
        return point_cloud(points, self.resolution, margin=self.margin)


class DHFields(Fields):
    d: Vector
    a: Vector
    alpha: Vector
    theta: Vector | Number = 0.0
    prismatic: list[_Whole] = []
    modified: bool = False


class LinkCapsuleFields(Fields):
    start: Point = [0, 0, 0]
    end: Point
    radius: NonNegative
    link: _Whole | None = None


class ArmFields(Fields):
    model: str | None = None
    dh: DHFields | None = None
    urdf: str | None = None
    mjcf: str | None = None
    srdf: str | None = None
    tip: str | list[str] | None = None
    tolerance: Positive | None = None
    pose: dict[str, Number] | None = None
    radius: Annotated[list[NonNegative], BeforeValidator(_listed)] | None = None
    xyz: Point = [0, 0, 0]
    rpy: Point = [0, 0, 0]
    capsules: Annotated[dict[str, LinkCapsuleFields], BeforeValidator(_named)] = {}
    self_collision: bool = True
    ignore: list[str | list[str]] = []


class LimitFields(Fields):
    lower: Limit = [-float("inf")]
    upper: Limit = [float("inf")]


JointObstacle = Annotated[SphereFields | HalfSpaceFields, Field(discriminator="shape")]
CellObstacle = Annotated[
    BallFields | CapsuleFields | BoxFields | PlaneFields | MeshFields | PointsFields,
    Field(discriminator="shape"),
]


class ScenarioFields(Fields):
    start: Vector
    goal: Annotated[list[Vector], BeforeValidator(_nested)]
    duration: Positive
    gain: Positive = 2.0
    reference_speed: Positive | None = None
    max_speed: Annotated[list[Positive], BeforeValidator(_listed)] | None = None
    joints: list[Annotated[_Whole, Field(ge=0)]] | None = None
    joint_limits: LimitFields | None = None
    obstacles: Annotated[dict[str, JointObstacle], BeforeValidator(_named)] = {}
    arm: ArmFields | None = None
    cell: Annotated[dict[str, CellObstacle], BeforeValidator(_named)] = {}


_MODELS = (
    ScenarioFields,
    ArmFields,
    DHFields,
    LinkCapsuleFields,
    LimitFields,
    BoxFields,
    PlaneFields,
    PointsFields,
    HalfSpaceFields,
)
FIELD_NAMES = sorted({name for model in _MODELS for name in model.model_fields})
