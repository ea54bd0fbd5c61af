"""Can it learn at all? RLinear on a planted signal, judged out of sample against the best attainable loss."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...ipmo import RLinear
from ...layers import make_layer
from ...layers.interface import devices
from ...problems import ProblemSpec
from ...problems.market.planted import PlantedMarket
from ...problems.storage import Format, digest, read_json, write_csv, write_json
from ...problems.validation import require_count, require_number
from ..jobs import environment
from ..jobs.folder import claim
from ..learning.loop import TWO_STAGE, Examples, Lesson, Loss, train
from ..learning.losses import ipmo_loss
from ..paired.intervals import margin_of_mean
from ..plan.portfolio import call_on_portfolio

_FORMAT = Format("layerbench-planted")
_TEST_EPISODES = 4000
_GRADIENT_EPISODES = 32


@dataclass(frozen=True)
class Schedule:
    """Adam, on fresh episodes at each step, at a rate that falls in a line to zero."""

    steps: int = 1000
    windows: int = 128
    learning_rate: float = 0.02
    device: str = "cpu"

    def __post_init__(self) -> None:
        require_count("steps", self.steps)
        require_count("windows", self.windows)
        require_number("learning_rate", self.learning_rate, positive=True)


def _draw(market: PlantedMarket, count: int, rng: np.random.Generator, device: torch.device) -> tuple[Examples, Tensor]:
    """Episodes, and their expected returns."""
    history, expected, future = map(torch.from_numpy, market.episodes(count, rng))
    holdings = history.new_full((count, market.n_assets), 1 / market.n_assets)
    covariance = torch.from_numpy(market.covariance).expand(count, -1, -1)
    examples = Examples(history, {"forecast": future, "covariance": covariance, "holdings": holdings})
    return examples.to(device), expected.to(device)


def _decide(layer: torch.nn.Module, forecast: Tensor, examples: Examples) -> Tensor:
    return call_on_portfolio(layer, examples.inputs | {"forecast": forecast})


def _loss(spec: ProblemSpec, examples: Examples) -> Loss:
    return ipmo_loss(spec, examples.inputs["forecast"], examples.inputs["covariance"])


def _gradient(layer: torch.nn.Module, spec: ProblemSpec, forecast: Tensor, examples: Examples) -> Tensor:
    forecast = forecast.detach().requires_grad_()
    loss = _loss(spec, examples)(_decide(layer, forecast, examples)).mean()
    return torch.autograd.grad(loss, forecast)[0]


def learn(market: PlantedMarket, method: str, schedule: Schedule, seed: int) -> dict[str, float]:
    """Train by squared error, or through the layer named by `method`. A seed fixes the model and every episode.

    Losses are decision losses of exact solutions, against the expected returns, on episodes never trained on.
    `best` is the least that any weights attain, and `blind` is that of a forecast of zero.
    """
    spec = ProblemSpec(market.n_assets, market.horizon)
    rng = np.random.default_rng(seed)
    device = devices.require_device(schedule.device)
    layer = None if method == TWO_STAGE else make_layer(method, spec).to(device)
    exact = make_layer("kkt", spec)
    (test, expected) = _draw(market, _TEST_EPISODES, rng, device)
    (probe, _) = _draw(market, _GRADIENT_EPISODES, rng, device)
    with devices.forked_rng(schedule.device):
        torch.manual_seed(seed)
        model = RLinear(market.n_assets, market.horizon).double().to(device)

    def lesson(step: int) -> Lesson:
        examples, _ = _draw(market, schedule.windows, rng, device)
        return Lesson(examples, _loss(spec, examples), schedule.learning_rate * (1 - step / schedule.steps))

    decide = None if layer is None else partial(_decide, layer)
    for _ in train(model, "forecast", decide, map(lesson, range(schedule.steps))):
        pass

    @torch.no_grad()
    def loss(forecast: Tensor, solver: torch.nn.Module = exact) -> float:
        return float(ipmo_loss(spec, expected, test.inputs["covariance"])(_decide(solver, forecast, test)).mean())

    # The decision loss has no turnover term, so its minimum is the solution without a penalty.
    best = loss(expected, make_layer("kkt", replace(spec, turnover_penalty=0.0)))
    found = {"loss": loss(model(test.features)), "best": best, "blind": loss(0 * expected), "told": loss(expected)}
    found["captured"] = (found["blind"] - found["loss"]) / (found["blind"] - best)
    if layer is not None:
        given, right = (_gradient(one, spec, model(probe.features), probe) for one in (layer, exact))
        found["gradient_error"] = float((given - right).norm() / right.norm())
    return found


def describe_planted(markets: Sequence[PlantedMarket], schedule: Schedule) -> dict[str, Any]:
    """What must stay the same for a run to resume. Signals, layers and seeds may be added."""
    described = asdict(markets[0]) | asdict(schedule)
    del described["signal"]
    if schedule.device == "cpu":  # as in a folder that names no device
        del described["device"]
    return described


def run_planted(
    markets: Sequence[PlantedMarket],
    layers: Sequence[str],
    schedule: Schedule,
    seeds: int,
    folder: Path,
    progress: Callable[[int, int, str], None],
) -> pd.DataFrame:
    """Do the trainings that `folder` lacks, and return the summary of all that it holds."""
    for name in layers:
        make_layer(name, ProblemSpec(markets[0].n_assets, markets[0].horizon))
    jobs = list(itertools.product(range(seeds), markets, dict.fromkeys([TWO_STAGE, *layers])))
    with claim(folder, "planted", describe_planted(markets, schedule)):
        for done, (seed, market, method) in enumerate(jobs):
            progress(done, len(jobs), f"{market.signal} {method} seed {seed}")
            names = {"signal": market.signal, "method": method, "seed": seed}
            path = folder / "trainings" / f"{digest(names)}.json"
            if not path.exists():
                write_json(path, _FORMAT, names | learn(market, method, schedule, seed) | environment.describe())
        rows = pd.DataFrame([read_json(path, _FORMAT) for path in (folder / "trainings").glob("*.json")])
        rows = rows.sort_values(["signal", "method", "seed"])
        write_csv(
            folder / "trainings.csv", rows.loc[:, rows.columns.difference(list(environment.describe()), sort=False)]
        )
        summary = summarise(rows, layers[0])
        write_csv(folder / "planted.csv", summary)
    return summary


def _with_margin(name: str, values: np.ndarray) -> dict[str, float]:
    """The mean, and half the width of its 95% interval."""
    margin = margin_of_mean(values.tolist()) if len(values) > 1 else np.nan
    return {name: float(values.mean()), f"{name}_margin": float(margin)}


def summarise(trainings: pd.DataFrame, base: str) -> pd.DataFrame:
    """The share of the attainable gain that each method captures, and seed for seed its lead over `base`."""
    rows = []
    for signal, same_signal in trainings.groupby("signal"):
        captured = same_signal.pivot(index="seed", columns="method", values="captured")
        for method, runs in same_signal.groupby("method"):
            row = {"signal": signal, "method": method, "seeds": len(runs), **runs[["loss", "best"]].mean()}
            row |= _with_margin("captured", runs["captured"].dropna().to_numpy())
            if base in captured and method != base:
                row |= _with_margin(f"over_{base}", (captured[method] - captured[base]).dropna().to_numpy())
            rows.append(row | {"gradient_error": runs["gradient_error"].mean()})
    return pd.DataFrame(rows)
