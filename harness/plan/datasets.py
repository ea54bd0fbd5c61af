"""What a run's instances are made from: returns for portfolios, and QPs from files."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ...problems import ProblemSpec
from ...problems.market.magnitudes import as_first_released
from ...problems.portfolio.windows import fingerprint, synthetic_history
from ...problems.qp import FAMILIES
from ...problems.qp.files import list_qp_files, read_qp
from ...problems.qp.stored import StoredQP
from ..jobs.folder import digest
from .cell import Cell


@dataclass(frozen=True)
class Dataset:
    name: str
    content: Any  # returns, or a StoredQP; None for a generated family, and for a file that is no QP
    fault: str = ""  # why the file is none

    @functools.cached_property
    def hash(self) -> str:
        if isinstance(self.content, pd.DataFrame):
            return fingerprint(self.content)
        return self.content.fingerprint if isinstance(self.content, StoredQP) else digest([self.name, self.fault])

    @property
    def first_released_hash(self) -> str:
        return fingerprint(as_first_released(self.content)) if isinstance(self.content, pd.DataFrame) else self.hash


def load_qps(path: Path) -> list[Dataset]:
    """A file's QP, or a folder's. A bad file becomes rows that say why, unless no file is good."""
    datasets = []
    for file in list_qp_files(path):
        try:
            datasets.append(Dataset(file.name, read_qp(file)))
        except (ValueError, OSError) as error:
            datasets.append(Dataset(file.name, None, str(error)))
    if all(dataset.fault for dataset in datasets):
        raise ValueError(f"{path / datasets[0].name if path.is_dir() else path}: {datasets[0].fault}")
    return datasets


@functools.lru_cache(maxsize=8)
def _synthetic(n_assets: int, horizon: int, seed: int) -> Dataset:
    return Dataset("synthetic", synthetic_history(ProblemSpec(n_assets, horizon), seed))


def narrowest(markets: Sequence[pd.DataFrame], n_assets: int) -> pd.DataFrame | None:
    """Of those with enough assets."""
    return min(
        (returns for returns in markets if returns.shape[1] >= n_assets),
        key=lambda returns: returns.shape[1],
        default=None,
    )


def dataset_for(cell: Cell, datasets: Sequence[Dataset]) -> Dataset:
    """For a portfolio: the narrowest file that is wide enough, or else the widest; with none, the synthetic market."""
    if cell.problem in FAMILIES:
        return Dataset("generated", None)
    if not cell.is_portfolio:
        return next(dataset for dataset in datasets if dataset.name == cell.problem)
    if not (markets := [dataset for dataset in datasets if isinstance(dataset.content, pd.DataFrame)]):
        return _synthetic(cell.n_assets, cell.horizon, cell.seed)
    fitting = narrowest([dataset.content for dataset in markets], cell.n_assets)
    return max(markets, key=lambda dataset: (dataset.content is fitting, dataset.content.shape[1]))
