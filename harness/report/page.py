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
from PIL import Image

from ...problems.storage import write_atomically, write_csv
from ..verdicts.verdict import Status
from .by_size import TableBySize
from .formats import as_latex, as_markdown, as_text
from .style import DPI, THEME

_STATUSES = {
    Status.OK: "that the solution is right, and so are the gradients as far as they were judged",
    Status.INACCURATE: "that the layer finished with too large an error",
    Status.NO_REFERENCE: "that the layer was timed, but no reference was sure enough to judge it",
    Status.TIMEOUT: "that the layer was stopped at the time limit",
    Status.OUT_OF_MEMORY: "that the layer was stopped at the memory limit",
    Status.ERROR: "that the layer failed, or that the problem has no solution",
    Status.UNAVAILABLE: "that the layer cannot take this problem, or is not installed",
}
_SENTENCES = ["reason", "set-ups not tried"]  # columns that are too wide for a printed page


def _encoded(image: Image.Image) -> str:
    buffer = io.BytesIO()
    image.save(buffer, "png")
    return base64.b64encode(buffer.getvalue()).decode()


def _panels_and_legend(figure: Figure, path: Path) -> dict[str, str]:
    """The legend is cut off into an image of its own, which the page keeps in sight."""
    with Image.open(path) as image:
        if not figure.legends:
            return {"image": _encoded(image)}
        edge = image.height - round(figure.legends[0].get_window_extent().y1 * DPI / figure.dpi)
        panels = image.crop((0, 0, image.width, edge))
        legend = image.crop((0, edge, image.width, image.height))
    return {"image": _encoded(panels), "legend": _encoded(legend)}


def save_figure(figure: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> None:
    for suffix in formats:
        buffer = io.BytesIO()
        with mpl.rc_context(THEME):
            figure.savefig(buffer, format=suffix, dpi=DPI, metadata={"CreationDate": None} if suffix == "pdf" else None)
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
        write_atomically(stem.with_suffix(".tex"), as_latex(table.drop(columns=_SENTENCES, errors="ignore")))
        text = as_text(table)
        statuses = set(table["status"]) if "status" in table else ()
        caption = " ".join(
            [caption, *(f"The status {name} means {_STATUSES[name]}." for name in _STATUSES if name in statuses)]
        )
        blocks = [{"head": list(text.columns), "rows": text.to_numpy()}]
        self.sections.append({"heading": heading, "caption": caption, "blocks": blocks})

    def add_table_by_size(self, name: str, heading: str, table: TableBySize) -> None:
        if not table.blocks:
            return
        stem = self.folder / "tables" / name
        write_atomically(stem.with_suffix(".md"), table.as_markdown())
        write_atomically(stem.with_suffix(".tex"), table.as_latex())
        self.sections.append({"heading": heading, "caption": table.caption, "blocks": table.blocks})

    def save_figure(self, name: str, figure: Figure | None) -> None:
        """Beside the page, without showing it."""
        if figure is not None:
            save_figure(figure, self.folder / "figures" / name)

    def add_figure(self, name: str, heading: str, caption: str, figure: Figure | None) -> None:
        if figure is None:
            return
        self.save_figure(name, figure)
        images = _panels_and_legend(figure, self.folder / "figures" / f"{name}.png")
        self.sections.append({"heading": heading, "caption": caption} | images)

    def write(self) -> Path:
        template = jinja2.Template(Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True)
        path = self.folder / "report.html"
        write_atomically(
            path, template.render(title=self.title, answers=self.answers, notes=self.notes, sections=self.sections)
        )
        return path
