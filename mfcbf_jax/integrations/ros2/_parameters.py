"""The node's parameters, as docs/ros2.md describes them."""

from difflib import get_close_matches
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from mfcbf_jax.errors import InputError
from mfcbf_jax.perception.removal import PADDING, checked_padding

Positive = Annotated[FiniteFloat, Field(gt=0)]
NotNegative = Annotated[FiniteFloat, Field(ge=0)]
Vector = tuple[FiniteFloat, FiniteFloat, FiniteFloat]


class CloudParameters(BaseModel, extra="forbid"):
    frame: str | None = None
    xyz: Vector = (0, 0, 0)
    rpy: Vector = (0, 0, 0)
    scene_frame: str | None = None
    resolution: Positive = 0.01
    max_age: Positive = 0.25
    padding: NotNegative = PADDING
    margin: NotNegative = 0
    allow_empty: bool = False
    reliable: bool = False


class Parameters(BaseModel):
    joints: Annotated[list[str], Field(min_length=1)]
    command: Literal["velocity", "position"]
    certificate: str | None = None
    scene: str | None = None
    logs: str | None = None
    rate: Positive | None = None
    timeout: Positive = 0.25
    simulated: bool = False
    hold: Positive | None = None
    steer: bool | None = None
    braking: Positive | None = None
    braking_delay: NotNegative | None = None
    contact: bool | None = None
    lead: Positive | None = None
    endless: list[str] = []
    cloud: CloudParameters | None = None

    def guard_options(self) -> dict[str, Any]:
        """Those of `make_guard`'s that were given."""
        names = {"hold", "steer", "braking", "braking_delay", "contact", "lead"}
        endless = [self.joints.index(name) for name in self.endless]
        return self.model_dump(include=names, exclude_none=True) | {"endless": endless}


def parameters_of(given: dict[str, Any]) -> Parameters:
    """From ROS's flat names, such as `cloud.frame`. Others' parameters may be among them."""
    given = {name: value for name, value in given.items() if value not in (None, "")}
    for name in given.keys() - Parameters.model_fields.keys():
        if meant := get_close_matches(name, Parameters.model_fields, 1, 0.8):
            raise InputError(f"The node has no parameter {name}. Did you mean {meant[0]}?")
    cloud = {name.removeprefix("cloud."): value for name, value in given.items() if name.startswith("cloud.")}
    try:
        parameters = Parameters.model_validate({"cloud": cloud or None} | given)
    except ValidationError as error:
        problems = "".join(f"\n  {'.'.join(map(str, x['loc']))}: {x['msg']}" for x in error.errors())
        raise InputError(f"The node's parameters cannot be used:{problems}") from None
    if len(set(parameters.joints)) != len(parameters.joints):
        raise InputError(f"joints must name each joint once, not {parameters.joints}.")
    if unknown := [name for name in parameters.endless if name not in parameters.joints]:
        raise InputError(f"endless names {unknown[0]}, which is not among joints.")
    if parameters.cloud:
        _check_cloud(parameters.cloud)
    return parameters


def _check_cloud(cloud: CloudParameters) -> None:
    checked_padding(cloud.padding)
    by_hand = {"frame", "xyz", "rpy"} & cloud.model_fields_set
    if by_hand if cloud.scene_frame else not cloud.frame:
        raise InputError(
            "The camera's pose comes either from cloud.frame, with cloud.xyz and cloud.rpy, or from tf2, "
            "with cloud.scene_frame. Give one of the two."
        )
