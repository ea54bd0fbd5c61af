"""Training loss against wall-clock time, for one model trained through several layers."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, cast

import pandas as pd
import torch

from ...ipmo import RLinear, Trainer, decision_loss
from ...layers import make_layer
from ...problems.portfolio.spec import ProblemSpec
from ...problems.storage import Format, read_json, write_csv, write_json
from ..cell import Cell
from ..jobs import environment
from ..jobs.folder import claim
from ..jobs.isolate import Limits
from ..jobs.load import LoadMeter
from ..measure.preparation import preparation_for
from ..plan.settings import RunSettings, describe_run
from ..run import check_request
from ..store import format_1
from ..workload import Workload

_FORMAT = Format("layerbench-curve", (format_1.with_sizes,))
_GRACE_SECONDS = 300


def _train(cell: Cell, returns: pd.DataFrame, learning_rate: float, seconds: float) -> dict[str, Any]:
    """The loss is that of exact solutions, taken off the clock, so a layer's weight error cannot flatter it."""
    torch.set_num_threads(cell.threads)
    spec = cast(ProblemSpec, cell.family.layer_spec)
    workload = Workload(cell, returns)
    exact = make_layer("kkt", spec)
    workload.epoch()
    torch.manual_seed(cell.seed)
    batch = workload.trainer.batch
    model = RLinear(spec.n_assets, spec.horizon).to(batch.history)
    workload.trainer = Trainer(model, spec, workload.layer, batch, learning_rate=learning_rate, holdings="fixed")
    elapsed = 0.0
    curve = {"seconds": [], "loss": []}
    meter = LoadMeter()
    while True:
        with torch.no_grad():
            weights = exact(model(batch.history), batch.covariance, batch.holdings)
            curve["loss"].append(float(decision_loss(spec, weights, batch.future, batch.covariance)))
        curve["seconds"].append(elapsed)
        if len(curve["loss"]) > cell.epochs or elapsed > seconds:
            return curve | {"other_load": meter.share_of_others()}
        start = time.perf_counter()
        workload.epoch()
        elapsed += time.perf_counter() - start


def describe_curves(cells: Sequence[Cell], settings: RunSettings, learning_rate: float) -> dict[str, Any]:
    return describe_run(cells, settings) | {
        "learning_rate": learning_rate,
        "hardware": environment.hardware(),
    }


def run_curves(
    cells: Sequence[Cell],
    settings: RunSettings,
    learning_rate: float,
    folder: Path,
    progress: Callable[[int, int, str], None],
) -> list[dict[str, Any]]:
    """Train through each cell's layer for its epochs, or for `settings.timeout` seconds if that is sooner."""
    check_request(cells, settings)
    curves = []
    with (
        claim(folder, "curves", describe_curves(cells, settings, learning_rate)),
        closing(preparation_for(settings)) as preparation,
    ):
        for cell in cells:
            progress(len(curves), len(cells), str(cell))
            path = folder / "curves" / f"{cell.key}.json"
            dataset = cell.family.choose_data(settings.datasets)
            changed = preparation.code.changes(read_json(path, _FORMAT).get("code", {})) if path.exists() else []
            if changed:
                warnings.warn(f"{', '.join(changed)} changed, so {cell.layer} is trained again", stacklevel=1)
            if changed or not path.exists():
                limits = Limits(2 * settings.timeout + _GRACE_SECONDS, settings.limits.memory_mb)
                arguments = (cell, dataset.content, learning_rate, settings.timeout)
                outcome = preparation.warm(cell).server.run(_train, arguments, limits)
                described = cell.fields | {"reason": outcome.description, "data": dataset.name} | environment.describe()
                described["code"] = preparation.describe_code(cell)
                write_json(path, _FORMAT, described | (outcome.value or {"seconds": [], "loss": []}))
            curves.append(read_json(path, _FORMAT))
        write_csv(folder / "curves.csv", curves_table(curves))
    return curves


def curves_table(curves: Sequence[dict[str, Any]]) -> pd.DataFrame:
    rows = [
        (curve["layer"], epoch, seconds, loss)
        for curve in curves
        for epoch, (seconds, loss) in enumerate(zip(curve["seconds"], curve["loss"], strict=True))
    ]
    return pd.DataFrame(rows, columns=pd.Index(["layer", "epoch", "seconds", "loss"]))
