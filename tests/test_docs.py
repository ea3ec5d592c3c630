"""The README and the docs say things that work."""

import re
import shlex
import shutil
from pathlib import Path
from pkgutil import resolve_name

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


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python") and name != "tutorial.md"])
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


def test_the_reference_and_the_papers_page_name_real_functions():
    listed = re.findall(r"^::: (.*)", PAGES["reference.md"].read_text("utf-8"), re.MULTILINE)
    assert {part for name in listed for part in name.split(".")[-2:]} >= set(mf.__all__)
    named = re.findall(r"`(\w+\.\w+\.\w+)`", PAGES["paper.md"].read_text("utf-8"))
    assert len(named) > 15 and all(callable(resolve_name(f"mfcbf_jax.{name}")) for name in named)


@pytest.mark.slow
def test_the_tutorial_and_the_readme_do_what_they_say(mfcbf):
    script, said = "".join(blocks("tutorial.md", "sh")), []
    name, text = re.search(r"cat > (\S+) <<'END'\n((?s:.*?))END", script).groups()
    Path(name).write_text(text)
    for line in re.findall(r"^mfcbf (.*)", script, re.MULTILINE):
        code, text = mfcbf(*shlex.split(line))
        assert code == 0, text
        said.append(text)
    assert "Crossed" in said[2] and "Stayed clear" in said[3] and Path("grid/sweep.png").exists()
    names = {}
    exec(blocks("tutorial.md", "python")[0], names)
    assert 0 < names["info"].h_min < 0.01 and names["info"].status == mf.Status.FILTERED

    shutil.copy("steps/log.csv", "log.csv"), shutil.rmtree("learned")
    (line,) = re.findall(r"^mfcbf (.*)", "".join(blocks("README.md", "sh")), re.MULTILINE)
    assert mfcbf(*shlex.split(line, comments=True))[0] == 0 and Path("learned/report.html").exists()


def test_the_examples_page_includes_every_script():
    included = re.findall(r'^--8<-- "(.*)"$', PAGES["examples.md"].read_text("utf-8"), re.MULTILINE)
    assert {ROOT / name for name in included} == set(ROOT.glob("examples/*.py"))
