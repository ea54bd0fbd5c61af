"""Finds what a run sweeps: the settings that take several values while all else stays the same."""

from typing import NamedTuple

import pandas as pd

from ...layers.options import options_in, without_options
from ..store.table import size_column
from ..verdicts.verdict import Status
from .tables import describe_conditions, timed
from .titles import name_of_axis, phrase

_RUN_SETTINGS = ("windows", "threads", "tol")
_OPTION = "option_"  # begins the column of a layer's own setting


class Sweep(NamedTuple):
    column: str
    panels: list[tuple[str, pd.DataFrame]]  # each has a title, and cells that are comparable

    @property
    def label(self) -> str:
        return name_of_axis(self.column.removeprefix("size_").removeprefix(_OPTION))

    @property
    def is_of_an_option(self) -> bool:
        return self.column.startswith(_OPTION)


def shown_cells(table: pd.DataFrame) -> pd.DataFrame:
    return timed(table).loc[lambda rows: rows["status"] != Status.UNAVAILABLE]


def _of_layers_that_apply(rows: pd.DataFrame) -> pd.DataFrame:
    """A layer that refuses only some sizes stays, so that the figure can say so."""
    return rows.loc[rows["layer"].isin(rows.loc[rows["status"] != Status.UNAVAILABLE, "layer"])]


def _sweeps_the_batch_too(rows: pd.DataFrame, column: str) -> bool:
    """Whether every layer has several batches at some size, and not only those that are paired with a slower one."""
    batches = rows.drop_duplicates(["layer", column, "windows"])
    return set(batches.loc[batches.duplicated(["layer", column]), "layer"]) == set(rows["layer"])


def _at_the_largest_batch(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """Slow layers and large problems often get smaller batches. They share a panel, of times for one instance."""
    in_order = rows.assign(is_timed=rows["forward_s"].notna()).sort_values(["is_timed", "windows"])
    return rows.loc[rows.index.isin(in_order.drop_duplicates(["layer", column], keep="last").index)]


def _panels(table: pd.DataFrame, name: str, column: str) -> list[tuple[str, pd.DataFrame]]:
    values = pd.to_numeric(table[column].map(lambda value: None if isinstance(value, bool | str) else value))
    table = table.assign(**{column: values}).loc[lambda rows: rows[column].between(1e-300, 1e300)]
    found = []
    if len(set(table[column])) < 2:
        return found
    for title, comparable in describe_conditions(table, [name, "windows"]):
        rows = _of_layers_that_apply(comparable)
        if rows.empty:
            continue
        if name == "windows":
            found.append((title, rows))
        elif _sweeps_the_batch_too(rows, column):
            found += [(f"{title}, {phrase('windows', size)}", own) for size, own in rows.groupby("windows")]
        else:
            rows = _at_the_largest_batch(rows, column)
            found.append((f"{title}, {phrase('windows', max(rows['windows']))}", rows))
    return [(title, rows) for title, rows in found if len(set(rows[column])) > 1 and any(rows["forward_s"].notna())]


def _of_an_option(table: pd.DataFrame, option: str) -> Sweep:
    """The layers that differ only in this option become one."""
    column = _OPTION + option
    values = table["layer"].map(lambda layer: options_in(layer).get(option))
    joined = table.assign(layer=table["layer"].map(lambda layer: without_options(layer, option)), **{column: values})
    return Sweep(column, _panels(joined, column, column))


def find_sweeps(table: pd.DataFrame) -> list[Sweep]:
    table = timed(table)
    sizes = {name: size_column(name) for pairs in table["sizes"] for name, _ in pairs}
    sweeps = []
    for name, column in (sizes | {name: name for name in _RUN_SETTINGS}).items():
        having = table.loc[[name in _RUN_SETTINGS or name in dict(pairs) for pairs in table["sizes"]]]
        sweeps.append(Sweep(column, _panels(having, name, column)))
    options = dict.fromkeys(option for layer in table["layer"].unique() for option in options_in(layer))
    sweeps += [_of_an_option(table, option) for option in options]
    return [sweep for sweep in sweeps if sweep.panels]


def unswept(table: pd.DataFrame, sweeps: list[Sweep]) -> list[tuple[str, pd.DataFrame]]:
    """The sets of comparable cells that are in no sweep. One of an option would hide the rivals that lack it."""
    sweeps = [sweep for sweep in sweeps if not sweep.is_of_an_option]
    swept = {index for sweep in sweeps for _, rows in sweep.panels for index in rows.index}
    rest = shown_cells(table).drop(index=list(swept), errors="ignore")
    return [(title, rows) for title, rows in describe_conditions(rest, []) if any(rows["forward_s"].notna())]
