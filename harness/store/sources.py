"""Loads results for a report or a comparison: harness runs, and asv's result files."""

import itertools
import json
import math
from ast import literal_eval
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..jobs.folder import folder_kind
from ..plan.families import DEFAULT_PROBLEM
from ..plan.settings import RunSettings
from ..profiles import asv_case, asv_cell
from ..verdicts.verdict import Finding, Kind, Status, Verdict
from .records import CONDITIONS, Record, read_records
from .table import as_table, from_summary

_ASV_MEASURES = {
    "time_forward": "forward_s",
    "time_backward": "backward_s",
    "time_epoch": "epoch_s",
    "peakmem_epoch": "peak_rss_mb",
    "track_weight_error": "weight_error",
    "track_gradient_error": "gradient_error",
    "track_iterations": "iterations",
}


def _asv_measurements(content: dict[str, Any]) -> dict[tuple[str, ...], dict[str, Any]]:
    """For each combination of parameters, its measures. One that failed is None."""
    measured: dict[tuple[str, ...], dict[str, Any]] = {}
    for benchmark, row in content["results"].items():
        columns = dict(zip(content["result_columns"], row, strict=False))
        name = _ASV_MEASURES.get(benchmark.rpartition(".")[2])
        if name is None:
            continue
        for at, parameters in enumerate(itertools.product(*columns["params"])):
            value = columns["result"][at] if columns["result"] else None
            if value is not None and math.isnan(value):  # asv's mark for skipped
                continue
            measures = measured.setdefault(parameters, {})
            measures[name] = value / 2**20 if value and name == "peak_rss_mb" else value
            for ours, theirs in (("q25", "stats_q_25"), ("q75", "stats_q_75")):
                if columns.get(theirs):
                    measures[name.replace("_s", f"_{ours}_s")] = columns[theirs][at]
    return measured


def _asv_verdict(measured: dict[str, Any]) -> Verdict:
    if None in measured.values():
        return Verdict(Status.ERROR, (Finding(Kind.FAILURE, detail="the asv benchmark failed or timed out"),))
    if "weight_error" not in measured or "gradient_error" not in measured:
        return Verdict(Status.ERROR, (Finding(Kind.FAILURE, detail="its errors were not tracked"),))
    return RunSettings().judge(measured)


def _asv_record(content: dict[str, Any], parameters: tuple[str, ...], measured: dict[str, Any]) -> Record:
    machine = content["params"]
    commit = content["commit_hash"][:12]
    make_cell = asv_cell if len(parameters) == 5 else asv_case
    cell = make_cell(*map(literal_eval, parameters)).fields | {"threads": int(machine.get("num_cpu") or 0)}
    hardware = f"{machine.get('machine')}: {machine.get('cpu')}, {machine.get('num_cpu')} cores"
    others = {
        "hardware": hardware,
        **measured,
        "data": "synthetic",
        "data_hash": "asv",
        "commit": commit,
        "run": commit,
    }
    if cell["problem"] != DEFAULT_PROBLEM:
        others["general"] = True  # only general layers take other families
    return Record.of(cell, _asv_verdict(measured), others)


def _asv_records(path: Path) -> list[Record]:
    try:
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or "result_columns" not in content:
            return []
        return [_asv_record(content, *measurement) for measurement in _asv_measurements(content).items()]
    except (ValueError, KeyError, TypeError, IndexError, SyntaxError) as error:
        why = f"{type(error).__name__}: {error}"  # its repr may hold the whole file
        raise ValueError(f"{path} is not a run's folder, or an asv result that layerbench can read ({why})") from error


def _summarised_records(path: Path) -> list[Record]:
    """Published results keep only summary.csv."""
    try:
        table = pd.read_csv(path, dtype={"commit": str, "data_hash": str, "backend_version": str})
        return [from_summary(row) for row in table.to_dict("records")]
    except (ValueError, KeyError) as error:
        raise ValueError(f"{path} is not the summary of a run: {error}") from error


def _load(path: Path) -> list[Record]:
    if not path.exists():
        raise ValueError(f"{path}: no such folder")
    if path.is_dir() and folder_kind(path) == "run":
        return read_records(path)
    summary = path if path.suffix == ".csv" else path / "summary.csv"
    if summary.is_file():
        return _summarised_records(summary)
    if path.is_file():
        return _asv_records(path)
    files = sorted([*path.glob("*.json"), *path.glob("*/*.json"), *path.glob("results/*/*.json")])
    return [record for file in files for record in _asv_records(file)]


def load_results(paths: Sequence[Path]) -> pd.DataFrame:
    """One table of all the records. A layer that has the same cell more than once is labelled by its runs."""
    paths = list({path.resolve(): path for path in paths}.values())
    records = []
    names = Counter(path.resolve().name for path in paths)
    for path in paths:
        found = _load(path)
        if not found:
            raise ValueError(f"{path} holds no layerbench records or asv results")
        name = path.resolve().name
        run = name if names[name] == 1 else str(path)
        records += [record.with_columns(run=record.columns.get("run", run)) for record in found]
    table = as_table(records)
    copies = table.groupby(["run", "layer", *CONDITIONS], dropna=False, sort=False).cumcount()
    table["run"] += [f" #{copy + 1}" if copy else "" for copy in copies]
    repeated = table.loc[table.duplicated(["layer", *CONDITIONS], keep=False), "layer"]
    table["layer"] = table["layer"].where(~table["layer"].isin(repeated), table["layer"] + " [" + table["run"] + "]")
    return table
