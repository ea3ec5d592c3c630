"""The README and the docs say things that work."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import mfcbf_jax as mf
from mfcbf_jax.experiments.cli.arguments import composed, parse
from mfcbf_jax.experiments.cli.dispatch import COMMANDS, main

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, language):
    found = re.findall(rf"(<!-- not run.*\n+)?```{language}\n((?s:.*?))```", PAGES[name].read_text("utf-8"))
    return [code for skipped, code in found if not skipped]


@pytest.fixture(scope="module")
def twin(tmp_path_factory):
    out = tmp_path_factory.mktemp("twin")
    assert main(["collect", "trials=20", f"out={out}"]) == 0
    certificate = mf.learn_certificate(mf.read_log(out / "log.csv"), mf.Settings(learner=None))
    (out / "learned").mkdir()
    for folder in (out, out / "learned"):
        mf.save_certificate(certificate, folder / "certificate.json")
    return out


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_snippets_run(name, twin, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(twin, tmp_path / "page"))
    names = {}
    for code in blocks(name, "python"):
        exec(compile(code, name, "exec"), names)
    assert len(names) > 1


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "sh")])
def test_commands_have_the_options_shown(name):
    lines = "".join(blocks(name, "sh")).replace("\\\n", "").splitlines()
    for command, *words in (
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("mfcbf ")
    ):
        assert command in (*COMMANDS, "--help")
        options = [word for word in words if "=" in word and not word.endswith(".yaml")]
        if "-m" in words:
            options = [word if "[" in word else word.split(",")[0] for word in options if "(" not in word]
        if options and "--config-dir" not in words:
            composed(command, parse(options).overrides)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", PAGES[name].read_text("utf-8")):
        file = PAGES[name].parent / target if target else PAGES[name]
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    page = PAGES["api.md"].read_text("utf-8")
    assert [name for name in mf.__all__ if f"`{name}" not in page] == []
