"""A table as text, Markdown and LaTeX. Names stay text in each."""

import re
from collections.abc import Sequence
from typing import cast

import pandas as pd

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"},
}


def cell_text(value: object) -> str:
    if pd.isna(cast(float, value)):
        return ""
    if not isinstance(value, float):
        return re.sub(r"[\x00-\x1f\x7f]+", " ", str(value))
    if value == 0 or 100 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:.3g}" if 1e-3 <= abs(value) < 100 else f"{value:.1e}"


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).map(cell_text).rename(columns=cell_text)


def _rows(table: pd.DataFrame) -> list[list[str]]:
    text = as_text(table)
    return [list(text.columns), *text.to_numpy().tolist()]


def _is_numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]


def in_markdown(text: str) -> str:
    return re.sub(r"([\\|<>\[\]*`&~]|(?<!\w)_|_(?!\w))", r"\\\1", text)


def in_latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def markdown_table(rows: Sequence[Sequence[str]], are_numeric: Sequence[bool]) -> str:
    """The first row is the head. The cells are Markdown already."""
    head, *body = rows
    rule = ["---:" if numeric else "---" for numeric in are_numeric]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def latex_row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def latex_table(lines: Sequence[str], are_numeric: Sequence[bool]) -> str:
    """A tabular that needs the booktabs package."""
    columns = "".join("r" if numeric else "l" for numeric in are_numeric)
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *lines, r"\bottomrule", "\\end{tabular}\n"])


def as_markdown(table: pd.DataFrame) -> str:
    return markdown_table([list(map(in_markdown, row)) for row in _rows(table)], _is_numeric(table))


def as_latex(table: pd.DataFrame) -> str:
    head, *body = (latex_row(list(map(in_latex, row))) for row in _rows(table))
    return latex_table([head, r"\midrule", *body], _is_numeric(table))
