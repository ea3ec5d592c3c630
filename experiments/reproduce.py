"""usage: mfcbf reproduce [SCENARIO.yaml] [key=value ...]

Recompute the paper's linear example, infer the count behind its bound, and simulate its UR5e protocol, its
obstacle avoidance and all 24 cells of its Table I. Each result is shown beside the paper's.

  mfcbf reproduce
  mfcbf reproduce fit=true
  mfcbf reproduce robot=slow

Writes report.html; table1 and comparison, as CSV and LaTeX; example.json and protocol.json; three
figures as PDF; and with fit=true, scenario.yaml and robot.yaml. See docs/reproduce.md.
"""

from pathlib import Path
from typing import Any

import jax
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli._factories import names_code
from mfcbf_jax.experiments.cli.connect import checked_seed, positive, switch
from mfcbf_jax.experiments.cli.robots import simulated_loop
from mfcbf_jax.experiments.cli.scenarios import load_scenario
from mfcbf_jax.files import write_json, write_text
from mfcbf_jax.lyapunov.learner import LearnerSettings
from mfcbf_jax.paper.fit import LOOP_PARAMETERS, fit_scenario, scenario_settings
from mfcbf_jax.paper.published import TABLE
from mfcbf_jax.paper.reproduction import linear_example, published_counts, step_protocol, true_rate
from mfcbf_jax.paper.table_one import run_table
from mfcbf_jax.report import paper_figures, table_one_text
from mfcbf_jax.report.page import Grid
from mfcbf_jax.report.reproduction_page import STANDING, reproduction_page, results
from mfcbf_jax.report.style import save_for_print

OUTPUTS = (
    *("report.html", "table1.csv", "comparison.csv", "table1.tex", "example.json", "protocol.json"),
    *("example.pdf", "protocol.pdf", "avoidance.pdf", "scenario.yaml", "robot.yaml", "comparison.tex"),
)


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    if files:
        raise InputError(f"reproduce takes no file but a scenario in YAML, not {files[0]}.")
    if names_code(cfg.robot):
        raise InputError("reproduce needs a simulated velocity loop. Sweep your own robot with simulate -m.")
    seed, settings = checked_seed(cfg), LearnerSettings(condition=positive(cfg, "condition"))
    if switch(cfg, "fit"):
        cfg = _fitted(cfg, out)
    scenario, loop = load_scenario(cfg, [])[0], simulated_loop(cfg.robot, 2)

    with console.progress("Running Table I", total=4) as advance:
        runs = run_table(scenario, loop, jax.random.key(seed))
        least_h = runs.aux.h_min.min(axis=1).tolist()
        write_text(out / "table1.csv", table_one_text.table_csv(least_h))
        write_text(out / "comparison.csv", table_one_text.comparison_csv(least_h))
        write_text(out / "table1.tex", table_one_text.table_latex(least_h))
        write_text(out / "comparison.tex", table_one_text.comparison_latex(least_h))

        advance("Learning the linear example")
        example = linear_example(seed, settings)
        rates = {"decay_rate": example.fit.decay_rate, "true_rate": true_rate(example.fit.P)}
        write_json(out / "example.json", rates | {"P": example.fit.P.tolist()})

        advance("Running the UR5e protocol")
        log, learned = step_protocol(loop, seed, settings)
        record = {"simulated": True, "robot": cfg.robot.name, **learned.lyapunov.model_dump()}
        write_json(out / "protocol.json", record)

        advance("Drawing the figures")
        figures = {
            "example": paper_figures.example_figure(example),
            "protocol": paper_figures.protocol_figure(log, learned),
            "avoidance": paper_figures.avoidance_figure(scenario, runs),
        }
        for name, figure in figures.items():
            save_for_print(figure, out / f"{name}.pdf")
        sections = results(example.fit, published_counts(), learned.lyapunov, least_h)
        used = OmegaConf.to_yaml(OmegaConf.masked_copy(cfg, ["robot", "scenario"]), resolve=True)
        write_text(out / "report.html", reproduction_page(sections, figures, least_h, used))

    for section in sections.values():
        console.say(section.title, "bold")
        for block in section.blocks:
            console.table(block.header, block.rows) if isinstance(block, Grid) else console.say(str(block))
        console.say()
    console.say("\n".join([*STANDING, f"Wrote report.html, the tables and the figures in {out}"]))
    return {
        "predicted_difference": table_one_text.largest_difference(least_h, fitted=False),
        "fitted_difference": table_one_text.largest_difference(least_h, fitted=True),
        **rates,
    }


def _fitted(cfg: DictConfig, out: Path) -> DictConfig:
    """`cfg` with the scenario, and perhaps the robot, that ten cells of Table I give."""
    options = cfg.fitting
    if not (OmegaConf.is_dict(options) and OmegaConf.is_dict(options.guess)):
        raise InputError("Set the fit's options one by one, as in fitting.guess.gain=2.")
    if type(options.steps) is not int or options.steps < 1:
        raise InputError(f"fitting.steps must be a whole number, at least 1, not {options.steps}.")
    guess = {name: value for name, value in options.guess.items() if value is not None}
    cells, loop = [cell for cell in TABLE if cell.fitted], simulated_loop(cfg.robot, 2)
    with console.progress("Fitting the scenario") as advance:
        values, settled = fit_scenario(cells, loop, guess, options.pull, options.steps, advance)
    rows = [(name, f"{guess[name]:g}", f"{value:.4g}") for name, value in values.items()]
    console.table(("", "guess", "fitted"), rows, title="The fit to ten cells of Table I")
    if not settled:
        console.warn(f"The fit had not settled after {options.steps} steps. Raise fitting.steps.")
    console.say()

    cfg = cfg.copy()
    cfg.scenario = {"max_speed": "none", "joints": None, **scenario_settings(values)}
    if "lag" in values:
        ramp_and_lag = {name: values[name] for name in LOOP_PARAMETERS}
        cfg.robot = {**cfg.robot, **ramp_and_lag, "name": "fitted", "frequency": 0.0, "coupling": 0.0}
    for group in ("scenario", "robot"):
        write_text(out / f"{group}.yaml", OmegaConf.to_yaml(cfg[group], resolve=True))
    return cfg
