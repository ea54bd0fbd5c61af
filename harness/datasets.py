"""The returns that a run draws its windows from."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ..problems.portfolio.windows import fingerprint, synthetic_history
from .cell import Cell


@dataclass(frozen=True)
class Dataset:
    name: str
    returns: pd.DataFrame

    @property
    def hash(self) -> str:
        return fingerprint(self.returns)


def dataset_for(cell: Cell, datasets: Sequence[Dataset]) -> Dataset:
    """The narrowest file with enough assets, or else the widest; the synthetic market if there is no file."""
    if not datasets:
        return Dataset("synthetic", synthetic_history(cell.spec, cell.seed))
    by_width = sorted(datasets, key=lambda dataset: dataset.returns.shape[1])
    return next((dataset for dataset in by_width if dataset.returns.shape[1] >= cell.n_assets), by_width[-1])
