"""A sampled problem in an .npz file. It holds numbers and names alone, so reading it runs no code."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..cones import Cone
from ..limits import require_size
from ..standard import PARTS, Outputs, Pattern
from ..storage import Format, read_arrays, write_arrays
from .cvxpy_problem import as_call
from .form import Form, Parameter
from .sampled import Origin, Sampled

_KIND = Format("layerbench problem")


def write_problem(path: Path, problem: Sampled) -> None:
    form = problem.form
    structure = problem.structure
    tree = problem.tree
    header = {
        "parameters": form.parameters,
        "shapes": form.shapes,
        "cones": structure.blocks,
        "variables": structure.variables,
        "columns": form.maps["q"].shape[1],
        "calls": len(problem.calls),
        "origin": problem.origin and problem.origin._asdict(),
        "model": tree and tree.content | {"arrays": len(tree.arrays)},
    }
    arrays = {f"outputs.{name}": values for name, values in form.outputs._asdict().items()}
    for part, matrix in form.maps.items():
        arrays |= {f"{part}.{name}": getattr(matrix, name) for name in ("data", "indices", "indptr")}
    for part, pattern in zip("PGA", (structure.P, structure.G, structure.A), strict=True):
        arrays[f"{part}.pattern"] = np.stack([pattern.rows, pattern.columns])
    arrays |= {f"call.{k}.{i}": value for k, call in enumerate(problem.calls) for i, value in enumerate(call)}
    arrays |= {f"model.{i}": value for i, value in enumerate(tree.arrays if tree else ())}
    write_arrays(path, _KIND, header, arrays)


def holds_problem(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {"header.npy", "outputs.sources.npy"} <= set(archive.namelist())
    except (zipfile.BadZipFile, OSError):
        return False


def _form(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Form:
    parameters = [Parameter(name, tuple(shape), *flags) for name, shape, *flags in header["parameters"]]
    entries = sum(int(np.prod(parameter.shape)) for parameter in parameters)
    width = header.get("columns", entries + 1)
    if width not in (entries + 1, 2 * entries + 1):
        raise ValueError("its matrices disagree with its parameters in size")
    n = header["variables"]
    maps = {}
    for part in PARTS:
        compressed = tuple(arrays[f"{part}.{name}"] for name in ("data", "indices", "indptr"))
        maps[part] = sparse.csr_matrix(compressed, (len(compressed[2]) - 1, width))
        maps[part].check_format()
    heights = {"P": n, "G": maps["h"].shape[0], "A": maps["b"].shape[0]}
    patterns = []
    require_size(n, heights["G"] + heights["A"], sum(maps[part].shape[0] for part in heights))
    for part, height in heights.items():
        rows, columns = arrays[f"{part}.pattern"]
        patterns.append(Pattern(rows.astype(np.int64), columns.astype(np.int64), (height, n)))
    if [maps[part].shape[0] for part in "PGAq"] != [*map(len, patterns), n]:
        raise ValueError("its matrices disagree in size")
    outputs = Outputs(*(arrays[f"outputs.{name}"] for name in Outputs._fields))
    blocks = tuple(Cone(*cone) for cone in header["cones"])
    return Form.of(parameters, patterns, maps, blocks, outputs, list(map(tuple, header["shapes"])))


def read_problem(path: Path) -> Sampled:
    header, arrays = read_arrays(path, _KIND)
    try:
        form = _form(header, arrays)
        origin = header["origin"] and Origin(**header["origin"])
        calls = [[arrays[f"call.{k}.{i}"] for i in range(len(form.parameters))] for k in range(header["calls"])]
        model = header["model"]
        tree = None
        if model:
            from .tree import Tree

            tree = Tree(model, [arrays[f"model.{i}"] for i in range(model["arrays"])])
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(f"it is damaged: {error!r}") from error
    return Sampled(form, [as_call(form.parameters, call) for call in calls], origin, tree=tree)
