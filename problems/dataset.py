"""Data that a run brings for its families: a market's returns, or a problem from a file."""

import functools
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .portfolio.windows import fingerprint
from .storage import digest


@dataclass(frozen=True)
class Dataset:
    name: str
    content: Any = None  # returns, or a family with a `fingerprint`; None for a generated family or a bad file
    fault: str = ""  # why a file is bad

    @functools.cached_property
    def hash(self) -> str:
        if isinstance(self.content, pd.DataFrame):
            return fingerprint(self.content)
        return digest([self.name, self.fault]) if self.content is None else self.content.fingerprint
