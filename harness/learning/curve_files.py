"""A race on disk: a file for each training and each search, and two tables of them all."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...problems.storage import Format, write_csv
from ..cell import Cell
from ..store import format_1
from ..verdicts.verdict import Status

Curve = dict[str, Any]
ALONG_A_CURVE = ("epoch", "seconds", "loss", "regret", "gradient_error")
_OF_A_TRAINING = (
    "race layer training_seed status reason learning_rate target predicted loss_is judged_on other_load commit hardware"
).split()
TRAININGS = "trainings.csv"
CURVES = "curves.csv"


def _upgraded(stored: Mapping[str, Any]) -> Curve:
    """Format 1 had IPMO's task alone, with one seed and the loss after every epoch."""
    unknown = [None] * len(stored["loss"])
    along = {"epoch": list(range(len(unknown))), "regret": unknown, "gradient_error": unknown}
    status = Status.ERROR if stored["reason"] else Status.OK
    return format_1.with_sizes(stored) | along | {"training_seed": stored["seed"], "status": status.value}


CURVE_FORMAT = Format("layerbench-curve", (_upgraded,))
SEARCH_FORMAT = Format("layerbench-search")


def curve_path(folder: Path, cell: Cell, repeat: int) -> Path:
    return folder / "curves" / (f"{cell.key}_{repeat}.json" if repeat else f"{cell.key}.json")


def search_path(folder: Path, cell: Cell) -> Path:
    return folder / "searches" / f"{cell.key}.json"


def write_tables(folder: Path, curves: Sequence[Curve]) -> None:
    """The column `training` joins the two."""
    trainings = pd.DataFrame(curves).reindex(columns=_OF_A_TRAINING)
    write_csv(folder / TRAININGS, trainings.reset_index(names="training"))
    points = [
        (training, curve["layer"], curve["training_seed"], *point)
        for training, curve in enumerate(curves)
        for point in zip(*(curve[name] for name in ALONG_A_CURVE), strict=True)
    ]
    table = pd.DataFrame(points, columns=pd.Index(["training", "layer", "seed", *ALONG_A_CURVE]))
    write_csv(folder / CURVES, table.astype(dict.fromkeys(ALONG_A_CURVE[1:], float)))


def holds_a_race(folder: Path) -> bool:
    return (folder / TRAININGS).is_file() and (folder / CURVES).is_file()


def read_tables(folder: Path) -> pd.DataFrame:
    """A row for each training, whose `points` are the table of its curve."""
    try:
        trainings = pd.read_csv(folder / TRAININGS, dtype={"commit": str, "reason": str}, index_col="training")
        points = pd.read_csv(folder / CURVES, index_col=False).loc[:, ["training", *ALONG_A_CURVE]]
        trainings = trainings.loc[:, _OF_A_TRAINING].fillna({"reason": "", "other_load": 0.0})
    except (ValueError, KeyError) as error:
        raise ValueError(f"{folder} does not hold the tables of `layerbench curves`: {error}") from error
    trainings["points"] = [points.loc[points["training"] == training] for training in trainings.index]
    return trainings
