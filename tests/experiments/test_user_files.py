"""Hydra as its users expect it, and the limits on what they hand us."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

QUICK = ("scenario.duration=3", "figures=false")


def result(folder):
    return json.loads(Path(folder, "result.json").read_text("utf-8"))


def test_a_saved_config_and_a_users_own_run_again(mfcbf):
    assert mfcbf("simulate", "alpha=3", "robot=slow", "+scenario.max_speed=0.1", *QUICK, "out=first")[0] == 0
    assert mfcbf("simulate", "--config-name", "first/config.yaml", "out=again")[0] == 0
    Path("lab").mkdir()
    Path("lab/mine.yaml").write_text("defaults: [{robot: slow}]\nalpha: 9\nscenario: {max_speed: 0.1}\n")
    assert mfcbf("simulate", "-cp", "lab", "-cn", "mine", "alpha=3", *QUICK, "out=own")[0] == 0
    assert result("first") == result("again") == result("own") and result("own")["robot"] == "slow"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("simulate alpah=2", "alpha"),
        ("simulate +alpah=2", "alpha"),
        ("simulate robot=twim", "twin"),
        ("simulate scenario.gian=2", "scenario.gain"),
        ("simulate gain=2", "scenario.gain"),
        ("simulate -m alpah=1,2", "alpha"),
        ("simulate +scenario.max_sped=1", "max_speed"),
        ("simulate scenario.obstacles.circle.shape=spere", "sphere"),
        ("simulate scenario=cell scenario.arm.model=ur5ee", "ur5e"),
        ("simulat", "simulate"),
    ],
)
def test_a_slip_gets_a_suggestion(mfcbf, typed, meant):
    code, text = mfcbf(*typed.split())
    assert code == 2 and f"id you mean {meant}" in " ".join(text.split()) and "pydantic" not in text


@pytest.mark.parametrize(
    ("typed", "doubt"),
    [
        ("scenario.start=[50,-80,97,-107,-90,0]", "in degrees"),
        ("scenario.arm.capsules.gripper.end=[0,0,130]", "in millimetres"),
    ],
)
def test_a_scene_that_cannot_be_in_metres_and_radians_is_refused(mfcbf, typed, doubt):
    code, text = mfcbf("simulate", "scenario=cell", typed)
    assert code == 2 and doubt in " ".join(text.split())


LAUGHS = "a0: &a0 [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(10)
)
ECHOES = "a0: [1,1,1,1]\n" + "".join(f"a{k + 1}: {[f'${{a{k}}}'] * 9}\n" for k in range(10))
ENTITIES = "".join(f'<!ENTITY a{k + 1} "{f"&a{k};" * 9}">' for k in range(10))
FILES = {
    "deep.yaml": "start: " + "[" * 2500 + "]" * 2500,
    "aliases.yaml": LAUGHS,
    "references.yaml": ECHOES,
    "many.yaml": "obstacles:\n" + "".join(f"  o{k}: {{shape: sphere}}\n" for k in range(200_000)),
    "deep.json": "[" * 100_000,
    "large.json": '{"warnings": [' + '"",' * 10_000_000 + '""]}',
    "deep.urdf": "<robot>" + "<a>" * 100_000 + "</a>" * 100_000 + "</robot>",
    "entities.urdf": f'<!DOCTYPE robot [<!ENTITY a0 "ha">{ENTITIES}]><robot name="&a10;"/>',
    "links.urdf": "<robot>" + '<link name="a"/>' * 50_000 + "</robot>",
}
UNDER_A_CAP = """
import resource, sys, time
from mfcbf_jax.experiments.cli.dispatch import main
main(["simulate", "alpha=-1"])
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + (1 << 30),) * 2)
for words in sys.argv[1:]:
    print("exit", main(["simulate", *words.split()]), words, flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_files_past_a_limit_are_refused_under_a_cap_on_memory(tmp_path):
    lines = ["robot=aliases.yaml", "--config-name aliases.yaml", "alpha=" + "[" * 2500]
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
        scene = f"scenario=cell scenario.arm.model=null +scenario.arm.urdf={tmp_path / name}"
        lines.append(scene if name.endswith("urdf") else name)
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP, *lines], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.stdout.count("exit 2") == len(lines) and "Traceback" not in done.stderr, done.stderr[-2000:]
    assert done.stderr.count("limit") >= len(lines) - 1, done.stderr
