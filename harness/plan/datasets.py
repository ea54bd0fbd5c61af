"""What `--problem` names: families, and the problems in files."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ...problems.dataset import Dataset
from ...problems.parametric.files import holds_problem, read_problem
from ...problems.qp.files import list_qp_files, read_qp
from .families import family_names, is_family


def load_qps(path: Path) -> list[Dataset]:
    """A file's problem, or a folder's. A bad file becomes rows that say why, unless no file is good."""
    datasets = []
    for file in list_qp_files(path):
        try:
            datasets.append(Dataset(file.name, (read_problem if holds_problem(file) else read_qp)(file)))
        except (ValueError, OSError) as error:
            datasets.append(Dataset(file.name, None, str(error)))
    if all(dataset.fault for dataset in datasets):
        raise ValueError(f"{path / datasets[0].name if path.is_dir() else path}: {datasets[0].fault}")
    return datasets


def resolve_problems(requests: Sequence[str]) -> tuple[list[str], list[Dataset]]:
    """The problems behind names and paths, and the QPs of the files among them."""
    problems, files = [], []
    for request in dict.fromkeys(requests):
        path = Path(request).expanduser()
        if all(map(is_family, request.split(","))):
            problems += request.split(",")
        elif path.exists():
            files += (found := load_qps(path))
            problems += [dataset.name for dataset in found]
        else:
            raise ValueError(
                f"problem must be {', '.join(family_names())}, module:attribute, or a file or folder; "
                f"there is no {request!r}"
            )
    if twice := [name for name, count in Counter(dataset.name for dataset in files).items() if count > 1]:
        raise ValueError(f"more than one file is named {twice[0]}")
    return list(dict.fromkeys(problems)), files
