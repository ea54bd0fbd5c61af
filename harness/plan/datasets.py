"""Turns what a user asks to run into the problems of its cells, and the datasets that carry some of them."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from ...problems import CvxpyProblem, ProblemSpec
from ...problems.cone_files import cone_suffix, read_cone_program
from ...problems.dataset import Dataset, StoredFamily
from ...problems.family import Family
from ...problems.parametric.files import holds_problem, read_problem
from ...problems.qp.files import list_qp_files, read_qp
from .families import family_names
from .objects import Grid, resolve_object
from .source import ProblemSource, Provider

Requested: TypeAlias = str | os.PathLike | ProblemSpec | CvxpyProblem | Family | Callable[..., Family | CvxpyProblem]


def _read(file: Path) -> StoredFamily:
    if cone_suffix(file):
        return read_cone_program(file).as_problem()
    return read_problem(file) if holds_problem(file) else read_qp(file)


def load_qps(path: Path) -> list[Dataset]:
    """A file's problem, or a folder's. A bad file becomes rows that say why, unless no file is good."""
    datasets = []
    for file in list_qp_files(path, cone_suffix):
        try:
            datasets.append(Dataset(file.name, _read(file)))
        except (ValueError, OSError) as error:
            datasets.append(Dataset(file.name, None, str(error)))
    if all(dataset.fault for dataset in datasets):
        raise ValueError(f"{path / datasets[0].name if path.is_dir() else path}: {datasets[0].fault}")
    return datasets


def resolve_problems(requests: Sequence[str]) -> tuple[list[str], list[Dataset]]:
    """The problems behind names and paths, and the QPs of the files among them."""
    problems = []
    files = []
    for request in dict.fromkeys(requests):
        names = request.split(",")
        path = Path(request).expanduser()
        if all(ProblemSource.named(name).provider is not Provider.DATASET for name in names):
            problems += names
        elif path.exists():
            found = load_qps(path)
            files += found
            problems += [dataset.name for dataset in found]
        else:
            raise ValueError(
                f"problem must be {', '.join(family_names())}, module:attribute, or a file or folder; "
                f"there is no {request!r}"
            )
    for name, count in Counter(dataset.name for dataset in files).items():
        if count > 1:
            raise ValueError(f"more than one file is named {name}")
    return list(dict.fromkeys(problems)), files


def resolve(problem: Requested, given: Grid) -> tuple[dict[str, Sequence[Any]], list[Dataset]]:
    """The settings of a problem's cells, with those `given`, and the datasets that carry it."""
    if isinstance(problem, str | os.PathLike):
        problems, datasets = resolve_problems([os.fspath(problem)])
        return {**given, "problem": problems}, datasets
    return resolve_object(problem, given)
