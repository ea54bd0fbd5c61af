"""`layerbench curves`."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..harness.cell import Cell
from ..harness.learning.loop import TWO_STAGE
from ..harness.learning.race import Rules, describe_race, run_race
from ..harness.learning.task import Task, read_examples
from ..harness.plan.datasets import resolve_problems
from ..harness.plan.families import DEFAULT_PROBLEM
from ..harness.plan.options import with_options
from ..harness.plan.settings import RunSettings
from ..harness.profiles import expand_grids
from ..harness.report import race_figures, race_tables
from ..harness.report.page import save_figure
from ..harness.report.race_page import load_races
from .benchmark import load_datasets, look_of, output_folder, print_races
from .grammar.benchmark import cell_settings
from .terminal import print_text, progress_bar


class _Defaults(NamedTuple):
    cells: dict[str, Any]
    learning_rates: Sequence[float]
    seeds: int


_IPMO_LAYERS = ["mdfp", "mdfp-paper", "bpqp", "cvxpylayers"]
_OF_A_MARKET = _Defaults({"layer": _IPMO_LAYERS, "horizon": [20], "windows": [32], "epochs": [100]}, [0.005], 1)
_OTHERWISE = _Defaults(
    {"layer": ["kkt", "cvxpylayers+defaults"], "windows": [128], "epochs": [100]}, [0.03, 0.1, 0.3], 5
)
_ORACLE_SECONDS = 60.0


def request(arguments: Namespace) -> tuple[list[Cell], Rules]:
    task = Task(
        is_of_a_market=not (arguments.problem or arguments.examples),
        examples=arguments.examples and read_examples(arguments.examples),
        **{name: getattr(arguments, name) for name in ("predicted", "loss", "model", "noise", "held_out", "target")},
    )
    if task.is_of_a_market and task.predicted not in (None, "forecast"):
        raise ValueError(
            "on a market's windows the model predicts the forecast; give --problem to predict another input"
        )
    defaults = _OF_A_MARKET if task.is_of_a_market else _OTHERWISE
    problems, files = resolve_problems(arguments.problem or [DEFAULT_PROBLEM])
    given = defaults.cells | cell_settings(arguments)
    layers = [layer for layer in given.pop("layer") if layer != TWO_STAGE]
    if not layers:
        raise ValueError("two-stage training is in every race, so --layers must name a layer to set against it")
    cells = expand_grids(
        [{"problem": problems, "layer": layers}], given | {"problem": problems, "layer": layers}, files
    )
    settings = RunSettings(
        [*load_datasets(arguments), *files], arguments.seconds, arguments.memory_mb, oracle_timeout=_ORACLE_SECONDS
    )
    rates = list(dict.fromkeys(arguments.learning_rate or defaults.learning_rates))
    seeds = defaults.seeds if arguments.seeds is None else arguments.seeds
    return with_options(cells, arguments.option), Rules(task, rates, seeds, settings)


def curves(arguments: Namespace) -> None:
    cells, rules = request(arguments)
    look = look_of(arguments)
    look.require_layers([*(cell.layer for cell in cells), TWO_STAGE])
    folder = output_folder(arguments, "curves", describe_race(cells, rules))
    notes: list[str] = []
    with progress_bar() as update:
        run_race(cells, rules, folder, race_tables.name_races, update, notes.append)
    races = load_races([folder])
    print_races(races)
    if not any(showing.curves for race in races for showing in race.showings if showing.layer != TWO_STAGE):
        raise ValueError("no layer could be trained through")
    if rules.task.is_of_a_market:
        name, figure = "loss_vs_time", race_figures.loss_against_time(races, look)
    else:
        name, figure = "regret_vs_time", race_figures.regret_against_time(races, look)
    save_figure(figure, folder / name)
    print_text(*notes, f"wrote {folder / 'curves.csv'}, {folder / name}.png; `layerbench report {folder}` has more")
