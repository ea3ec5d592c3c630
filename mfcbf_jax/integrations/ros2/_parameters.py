"""The node's parameters."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError

from mfcbf_jax.errors import InputError

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Parameters(BaseModel):
    """As docs/ros2.md describes them."""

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
    contact: bool | None = None


def parameters_of(given: dict[str, Any]) -> Parameters:
    try:
        parameters = Parameters(**{name: value for name, value in given.items() if value not in (None, "")})
    except ValidationError as error:
        problems = "".join(f"\n  {problem['loc'][0]}: {problem['msg']}" for problem in error.errors())
        raise InputError(f"The node's parameters cannot be used:{problems}") from None
    if len(set(parameters.joints)) != len(parameters.joints):
        raise InputError(f"joints must name each joint once, not {parameters.joints}.")
    return parameters
