"""Collects tables and figures, writes each as files, and all as one HTML page."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from ...problems.storage import write_atomically, write_csv
from ..verdicts.verdict import Status
from .formats import as_latex, as_markdown, as_text
from .style import THEME

_STATUSES = {
    Status.OK: "that the solution is right, and so are the gradients as far as they were judged",
    Status.INACCURATE: "that the layer finished with too large an error",
    Status.NO_REFERENCE: "that the layer was timed, but no reference was sure enough to judge it",
    Status.TIMEOUT: "that the layer was stopped at the time limit",
    Status.OUT_OF_MEMORY: "that the layer was stopped at the memory limit",
    Status.ERROR: "that the layer failed, or that the problem has no solution",
    Status.UNAVAILABLE: "that the layer cannot take this problem, or is not installed",
}


def save_figure(figure: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> None:
    for suffix in formats:
        buffer = io.BytesIO()
        with mpl.rc_context(THEME):
            figure.savefig(buffer, format=suffix, dpi=130, metadata={"CreationDate": None} if suffix == "pdf" else None)
        write_atomically(stem.with_suffix(f".{suffix}"), buffer.getvalue())


class Page:
    def __init__(self, folder: Path, title: str, notes: Sequence[str], answers: Sequence[str] = ()) -> None:
        self.answers = answers
        self.folder = folder
        self.title = title
        self.notes = [note for note in notes if note]
        self.sections: list[dict[str, Any]] = []

    def add_table(self, name: str, heading: str, caption: str, table: pd.DataFrame) -> None:
        if table.empty:
            return
        stem = self.folder / "tables" / name
        write_csv(stem.with_suffix(".csv"), table)
        write_atomically(stem.with_suffix(".md"), as_markdown(table))
        write_atomically(stem.with_suffix(".tex"), as_latex(table))
        text = as_text(table)
        statuses = set(table["status"]) if "status" in table else ()
        caption = " ".join(
            [caption, *(f"The status {name} means {_STATUSES[name]}." for name in _STATUSES if name in statuses)]
        )
        self.sections.append(
            {"heading": heading, "caption": caption, "columns": list(text.columns), "rows": text.to_numpy()}
        )

    def save_figure(self, name: str, figure: Figure | None) -> None:
        """Beside the page, without showing it."""
        if figure is not None:
            save_figure(figure, self.folder / "figures" / name)

    def add_figure(self, name: str, heading: str, caption: str, figure: Figure | None) -> None:
        if figure is None:
            return
        self.save_figure(name, figure)
        image = base64.b64encode((self.folder / "figures" / f"{name}.png").read_bytes()).decode()
        self.sections.append({"heading": heading, "caption": caption, "image": image})

    def write(self) -> Path:
        template = jinja2.Template(Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True)
        path = self.folder / "report.html"
        write_atomically(
            path, template.render(title=self.title, answers=self.answers, notes=self.notes, sections=self.sections)
        )
        return path
