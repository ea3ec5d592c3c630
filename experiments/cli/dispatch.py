"""`mfcbf COMMAND [FILE ...] [key=value ...]`."""

import io
import re
import sys
from importlib import metadata, resources
from pathlib import Path

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console, ctrl_c
from mfcbf_jax.experiments.cli.arguments import composed, config_text, parse
from mfcbf_jax.experiments.cli.failures import explain, with_suggestion
from mfcbf_jax.experiments.cli.job import entry_point, fresh_folder, run_job

COMMANDS = {
    "demo": "the whole path on a simulated arm; start here",
    "check": "look at a UR without moving it, and say what to mend",
    "collect": "record random motion on a robot",
    "learn": "turn a log into a certificate: α, margin and the evidence",
    "rehearse": "tighten a certificate by trials against virtual obstacles",
    "simulate": "run the guard or the filter once on a simulated robot",
    "run": "run a controller on a robot, behind the guard",
    "emulate": "stand in for a UR controller on this machine",
    "reproduce": "recompute the paper's example, bound, table and figures",
    "stress": "compare the designs on random simulated robots",
    "bench": "time the filter, the loop and the learner beside their peers",
}

USAGE = """\
usage: mfcbf COMMAND [FILE ...] [key=value ...]

From a robot's log to a guard that keeps it clear.

{commands}

  out=DIR            the output folder (default: a new one under outputs/)
  -m                 sweep over lists: mfcbf simulate -m alpha=1,2 epsilon=0.04,0.06
  --cfg job          print the config and run nothing (also: hydra, all)
  --config-dir DIR   look there too for robot/NAME.yaml, scenario/NAME.yaml and other groups
  --config-name FILE run again from a saved config.yaml, or from your own
  --help             after a command: its examples and options

Exit codes: 0 done, 2 bad input, 3 the data supports no certificate, 4 the robot run ended in a fault."""


def main(argv: list[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # α must not crash a terminal that lacks it
    words = sys.argv[1:] if argv is None else argv
    try:
        with ctrl_c.insisting():
            return _dispatch(words)
    except KeyboardInterrupt:
        console.fail("Interrupted.")
        return 130
    except Exception as error:
        if not (known := explain(error)):
            raise
        console.fail(with_suggestion(known[1], words) if known[0] == InputError.exit_code else known[1])
        return known[0]


def _dispatch(words: list[str]) -> int:
    if not words or words[0] in ("-h", "--help", "help"):
        console.say(USAGE.format(commands="\n".join(f"  {k:<10} {v}" for k, v in COMMANDS.items())))
        return 0 if words else InputError.exit_code
    command, *rest = words
    if command == "--version":
        console.say(f"mfcbf-jax {metadata.version('mfcbf-jax')}")
    elif command not in COMMANDS:
        raise InputError(f"There is no command {command}. Choose from: {', '.join(COMMANDS)}.")
    elif {"-h", "--help"} & set(rest):
        console.say(_help(command))
    else:
        arguments = parse(
            rest, yaml_is="scenario" if "\nscenario: " in f"\n{_options(command)}" else None, command=command
        )
        if arguments.show:
            console.say(config_text(command, arguments))
            return 0
        if arguments.sweep:
            from mfcbf_jax.experiments.cli.sweep import sweep

            return sweep(command, arguments)
        cfg = composed(command, arguments.overrides)
        run_job(command, cfg, arguments.files, arguments.out or fresh_folder(command))
    return 0


def _help(command: str) -> str:
    return f"{entry_point(command).__doc__}\nOptions and their defaults:\n\n{_options(command)}"


def _options(name: str) -> str:
    """A config's commented YAML, with the files it includes and the choices of its groups."""
    conf = resources.files("mfcbf_jax.conf")
    text = (conf / f"{name}.yaml").read_text(encoding="utf-8")
    defaults = re.search(r"^defaults:.*\n((?:\s+-.*\n)+)", text, re.MULTILINE)
    if not defaults:
        return text
    groups, included = "", ""
    for entry, default in re.findall(r"^\s+- (\w+)(?:: (\w+))?\s*(?:#.*)?$", defaults[1], re.MULTILINE):
        if default:
            choices = sorted(file.stem for file in Path(str(conf), entry).glob("*.yaml"))
            groups += (
                f"{entry}: {default}  # {'one of ' + ', '.join(choices) if choices else 'a file of yours'}\n"
            )
        elif entry != "_self_":
            included += "\n" + _options(entry)
    return groups + text.replace(defaults[0], "").lstrip("\n") + included
