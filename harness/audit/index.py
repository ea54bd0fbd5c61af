"""audit.json, which lists the problem files of an audit."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...problems.storage import Format, read_json, write_json
from .watcher.source import Site

INDEX = "audit.json"
_FORMAT = Format("layerbench-audit")


class Listed(NamedTuple):
    """A problem that has a file."""

    file: str
    site: Site
    calls: int


class Index(NamedTuple):
    problems: Sequence[Listed] = ()
    notes: Sequence[str] = ()
    is_cut_short: bool = False
    missed: int = 0
    """The problems that the script solved, and of which no call could be kept."""
    failures: Sequence[str] = ()
    """The files that hold failed calls."""

    def write(self, folder: Path) -> None:
        problems = [problem._asdict() for problem in self.problems]
        content = {"problems": problems, "notes": self.notes, "cut_short": self.is_cut_short, "missed": self.missed}
        write_json(folder / INDEX, _FORMAT, content | {"failures": self.failures})

    @classmethod
    def read(cls, folder: Path) -> "Index":
        """It is empty if the folder has none."""
        path = folder / INDEX
        if not path.is_file():
            return cls()
        stored = read_json(path, _FORMAT)
        try:
            problems = [Listed(one["file"], Site(*one["site"]), one["calls"]) for one in stored["problems"]]
            return cls(
                problems, stored["notes"], stored["cut_short"], stored.get("missed", 0), stored.get("failures", ())
            )
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error!r}); delete it, or choose another --out") from error
