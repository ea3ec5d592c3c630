"""Which robot this is, and how it is set, as the numbers that a log's columns and a certificate hold."""

import math
from collections.abc import Mapping

_PAYLOAD = (0.1, 0.2)  # a payload may differ by this share, or by so many kilograms


def model_number(name: str) -> float:
    """5 for a CB3's UR5, and 5.5 for the UR5e."""
    return float(name.lower().removeprefix("ur").removesuffix("e")) + 0.5 * name.lower().endswith("e")


def model_name(number: float) -> str:
    return f"UR{int(number)}{'e' * (number % 1 > 0)}"


def describe(key: str, value: float) -> str:
    if key == "robot_model":
        return model_name(value)
    if key == "robot_software":
        return f"{value // 10**6:.0f}.{value // 1000 % 1000:.0f}.{value % 1000:.0f}"
    return f"{value:.15g}{' kg' * (key == 'robot_payload')}"


def compare_setups(recorded: Mapping[str, float], now: Mapping[str, float]) -> tuple[list[str], list[str]]:
    """The differences that void a certificate, and those that only cast doubt on it."""
    problems, doubts = [], []
    for key, value in now.items():
        kind, what = key.split("_")
        what = {"serial": "serial number", "software": "software version"}.get(what, what)
        if key not in recorded:
            if kind == "servo":
                doubts.append(f"The certificate names no servo {what}. Be sure that it was {value:g}.")
            continue
        slack = _PAYLOAD if key == "robot_payload" else (0, 1e-6)
        if math.isclose(recorded[key], value, rel_tol=slack[0], abs_tol=slack[1]):
            continue
        text = f"Its {what} is {describe(key, recorded[key])}, and the robot's is {describe(key, value)}."
        if key == "robot_software" and recorded[key] // 1000 == value // 1000:
            doubts.append(f"The certificate is from before a software patch. {text}")
        else:
            problems.append(
                text + f" If it is the same robot, set robot.{what}={recorded[key]:g}." * (kind == "servo")
            )
    if "robot_serial" in now and "robot_serial" not in recorded:
        doubts.append("The certificate does not say which robot it is from. Be sure that it is this one.")
    return problems, doubts
