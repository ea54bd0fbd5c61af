"""The table for a paper: layers by size, for one measure, with the best in bold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from ..paired.standings import BOTH_PASSES, standings
from ..store.table import Row, lacks_a_gradient_verdict, size_column
from ..verdicts.errors import ERROR_FLOORS
from ..verdicts.verdict import Status
from .formats import cell_text, in_latex, in_markdown, latex_row, latex_table, markdown_table
from .lines import why_missing
from .look import PLAIN, Look
from .measures import EPOCH, GRADIENT_ERROR, MEMORY, SOLUTION_ERROR, Measure, time_of
from .tables import describe_conditions, groups, timed
from .titles import name_of_axis


class Ranked(NamedTuple):
    """A measure, and what counts as a tie in it."""

    measure: Measure
    phases: Sequence[str] = ()
    """Of a time, whose ties are those of the standings."""
    factor: float = 1.0
    floor: float = 0.0
    """Any other value ties if it is within `factor` of the least, or under this."""


_TIMES = {"time": BOTH_PASSES, "forward": ("forward",), "backward": ("backward",), "epoch": EPOCH}
MEASURES = {name: Ranked(time_of(phases, per_batch=True), phases) for name, phases in _TIMES.items()} | {
    "gradient-error": Ranked(GRADIENT_ERROR, factor=2.0, floor=ERROR_FLOORS["gradient_error"]),
    "solution-error": Ranked(SOLUTION_ERROR, factor=2.0, floor=ERROR_FLOORS["weight_error"]),
    "memory": Ranked(MEMORY, factor=1.2, floor=1.0),
}
_WRONG = "†"
_UNJUDGED = "?"
_NOISY = "~"
_MEANINGS = {_WRONG: "wrong", _UNJUDGED: "not fully judged", _NOISY: "noisy"}
_LATEX_MARKS = {_WRONG: r"\dagger", _UNJUDGED: "?", _NOISY: r"\sim"}
_RUN_SETTINGS = ("windows", "threads", "tol")


class Value(NamedTuple):
    text: str = ""
    is_best: bool = False
    marks: str = ""

    def __str__(self) -> str:
        return self.text + self.marks

    @property
    def markdown(self) -> str:
        text = in_markdown(self.text)
        return (f"**{text}**" if self.is_best else text) + in_markdown(self.marks)

    @property
    def latex(self) -> str:
        text = rf"\textbf{{{in_latex(self.text)}}}" if self.is_best else in_latex(self.text)
        marks = "".join(_LATEX_MARKS[mark] for mark in self.marks)
        return f"{text}$^{{{marks}}}$" if marks else text


class ProblemRows(NamedTuple):
    """The part of the table for one problem."""

    title: str
    head: list[str]
    rows: list[list[Value]]


class TableBySize(NamedTuple):
    caption: str
    blocks: list[ProblemRows]

    def as_markdown(self) -> str:
        parts = [in_markdown(self.caption) + "\n"]
        for title, head, rows in self.blocks:
            cells = [list(map(in_markdown, head)), *([entry.markdown for entry in row] for row in rows)]
            parts += [in_markdown(title) + "\n", markdown_table(cells, _are_numeric(len(head)))]
        return "\n".join(parts)

    def as_latex(self) -> str:
        """The caption is a comment, for the author's own."""
        width = max(len(block.head) for block in self.blocks)
        lines = []
        for title, head, rows in self.blocks:
            lines += [r"\midrule"] if lines else []
            lines.append(latex_row([rf"\multicolumn{{{width}}}{{l}}{{\emph{{{in_latex(title)}}}}}"]))
            lines += [latex_row(list(map(in_latex, head))), r"\midrule"]
            lines += [latex_row([entry.latex for entry in row]) for row in rows]
        return f"% {self.caption}\n{latex_table(lines, _are_numeric(width))}"


def _are_numeric(width: int) -> list[bool]:
    return [place > 0 for place in range(width)]


def _best(cells: pd.DataFrame, ranked: Ranked, ratios: Sequence[Row]) -> set[int]:
    """Among the cells of one column. Only a right one can be, and none is where the times cannot tell."""
    values = ranked.measure.values(cells)
    cells = cells.loc[values.notna()]
    if ranked.phases:
        decided = [standing for standing in standings(cells, ratios, ranked.phases) if not standing.is_undecided]
        return {row["index"] for standing in decided for row in standing.leaders}
    right = values.dropna().loc[cells["status"] == Status.OK]
    return set(right.index[right <= max(ranked.factor * right.min(), ranked.floor)])


def _entries(cells: pd.DataFrame, ranked: Ranked, ratios: Sequence[Row], meanings: dict[str, str]) -> dict[str, Value]:
    """By layer. It adds the meaning of each mark that it uses to `meanings`."""
    best = _best(cells, ranked, ratios)
    is_unjudged = lacks_a_gradient_verdict(cells) | (cells["status"] == Status.NO_REFERENCE)
    entries = {}
    for index, row, value in zip(cells.index, cells.to_dict("records"), ranked.measure.values(cells), strict=True):
        if math.isnan(row["forward_s"]):
            letter, meaning = why_missing(row)
            meanings[letter] = meaning
            entries[row["layer"]] = Value(letter)
            continue
        applies = {
            _WRONG: row["status"] == Status.INACCURATE,
            _UNJUDGED: is_unjudged[index],
            _NOISY: row["noisy"] and bool(ranked.phases),
        }
        marks = "".join(mark for mark in _MEANINGS if applies[mark])
        meanings |= {mark: _MEANINGS[mark] for mark in marks}
        entries[row["layer"]] = Value(cell_text(float(value)), index in best, marks)
    return entries


def _most_varied(cells: pd.DataFrame) -> tuple[str, str]:
    """The setting with the most values, and its column. If none varies, that is the batch."""
    columns = {name: size_column(name) for sizes in cells["sizes"] for name, _ in sizes}
    columns |= {name: name for name in _RUN_SETTINGS}
    name = max(columns, key=lambda name: len(set(cells[columns[name]].dropna())))
    return (name, columns[name]) if len(set(cells[columns[name]].dropna())) > 1 else ("windows", "windows")


def _heading(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value):
        return f"{value:,g}"
    return cell_text(value) or "none"


def by_size(table: pd.DataFrame, measure: str, ratios: Sequence[Row] = (), look: Look = PLAIN) -> TableBySize:
    """A block for each problem, whose columns are the values of the setting that varies most."""
    ranked = MEASURES[measure]
    table = timed(table)
    meanings: dict[str, str] = {}
    blocks = []
    for _, of_a_problem in groups(table, ["problem"]):
        name, column = _most_varied(of_a_problem)
        for title, rows in describe_conditions(of_a_problem, [name]):
            rows = rows.loc[rows["layer"].isin(rows.loc[rows["status"] != Status.UNAVAILABLE, "layer"])]
            if ranked.measure.values(rows).isna().all():
                continue
            sizes = groups(rows.sort_values(column, kind="stable"), [column])
            columns = [_entries(cells, ranked, ratios, meanings) for _, cells in sizes]
            body = [
                [Value(cell_text(look.label(layer))), *(entries.get(layer, Value()) for entries in columns)]
                for layer in dict.fromkeys(rows["layer"])
            ]
            head = [name_of_axis(name), *(_heading(size) for (size,), _ in sizes)]
            blocks.append(ProblemRows(cell_text(look.panel_title(title)), head, body))
    label = ranked.measure.label_for(table)
    notes = [f"{mark}: {meaning}." for mark, meaning in sorted(meanings.items())]
    bold = "The best of the right layers is in bold, with any that tie with it."
    return TableBySize(" ".join([f"{label[0].upper()}{label[1:]}.", bold, *notes]), blocks)
