"""Programs written against a release still import."""

import inspect
import pickle
import re
import subprocess
import sys
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax import aliases

RELEASED = [
    line.split()
    for release in sorted(Path(__file__).with_name("released").iterdir())
    for line in release.read_text().splitlines()[1:]
]


def test_every_released_module_and_name_imports_in_a_fresh_process():
    lines = (
        f"from {module} import {', '.join(re.split(r'[.(]', name)[0] for name in names)}"
        if names
        else f"import {module}"
        for module, *names in RELEASED
    )
    assert len(RELEASED) > 300
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


def test_every_released_function_class_and_method_takes_its_old_arguments():
    faults = []
    for module, *names in RELEASED:
        for name, _, arguments in (name.partition("(") for name in names):
            found = attrgetter(name)(import_module(module))
            if not arguments:
                continue
            by_place, _, by_name = (re.findall(r"\w+=?", part) for part in arguments.partition("*"))
            signature = inspect.signature(found)
            every = {word.rstrip("="): word for word in by_place + by_name}
            try:
                signature.bind(**every)
                signature.bind(**{key: key for key, word in every.items() if word == key})
                placed = signature.bind_partial(*by_place).arguments
                assert all(every.get(key, word) == word for key, word in placed.items()), "a new order"
            except (TypeError, AssertionError) as error:
                faults.append(f"{module}.{name}: {error}")
    assert not faults


def test_a_moved_module_is_the_same_object_and_not_a_copy():
    import mfcbf_jax.safety.arm_models
    from mfcbf_jax.safety import ur_arm
    from mfcbf_jax.sim import table

    assert table is import_module("mfcbf_jax.paper.table_one")
    assert mfcbf_jax.safety.arm_models.ur_arm is ur_arm is mf.ur_arm


def test_a_name_in_use_again_keeps_its_old_meaning():
    from mfcbf_jax.experiments.cli import main
    from mfcbf_jax.robot.interface import ramp
    from mfcbf_jax.robot.ur import URRobot

    assert URRobot is mf.URRobot and main(["--version"]) == 0
    assert ramp(current=np.zeros(2), target=np.array([2.0, 1.0]), reach=0.5).tolist() == [0.5, 0.25]
    assert pickle.loads(b"cmfcbf_jax.certify.tube\nShape\n.")._fields == ("rate", "gain", "floor")


def test_the_table_leads_somewhere_and_invents_nothing():
    for module in {*aliases.MODULES.values(), *aliases.NAMES}:
        assert import_module(f"mfcbf_jax.{module}").__name__ == f"mfcbf_jax.{module}"
    with pytest.raises(ImportError):
        import_module("mfcbf_jax.sim.nothing")
    assert not any(
        hasattr(import_module(f"mfcbf_jax.{name}"), "nothing") for name in ("safety", "logs", "robot.ur")
    )
