"""Loads results for a report or a comparison: harness runs, and asv's result files."""

import itertools
import json
from ast import literal_eval
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..jobs.folder import folder_kind
from ..plan.families import DEFAULT_PROBLEM
from ..plan.profiles import asv_case, asv_cell
from ..plan.settings import RunSettings
from .records import CONDITIONS, Record, as_table, from_summary, read_records

_ASV_MEASURES = {
    "time_forward": "forward_s",
    "time_backward": "backward_s",
    "time_epoch": "epoch_s",
    "peakmem_epoch": "peak_rss_mb",
    "track_weight_error": "weight_error",
    "track_gradient_error": "gradient_error",
    "track_iterations": "iterations",
}


def _asv_measurements(content: dict[str, Any]) -> dict[tuple[str, ...], Record]:
    measured: dict[tuple[str, ...], Record] = {}
    for benchmark, row in content["results"].items():
        columns = dict(zip(content["result_columns"], row, strict=False))
        if (name := _ASV_MEASURES.get(benchmark.rpartition(".")[2])) is None:
            continue
        for at, parameters in enumerate(itertools.product(*columns["params"])):
            value = columns["result"][at] if columns["result"] else None
            if value != value:  # NaN is asv's mark for skipped, and None for failed
                continue
            record = measured.setdefault(parameters, {})
            record[name] = value / 2**20 if value and name == "peak_rss_mb" else value
            for ours, theirs in (("q25", "stats_q_25"), ("q75", "stats_q_75")):
                if columns.get(theirs):
                    record[name.replace("_s", f"_{ours}_s")] = columns[theirs][at]
    return measured


def _asv_records(path: Path) -> list[Record]:
    try:
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or "result_columns" not in content:
            return []
        machine, commit, records = content["params"], content["commit_hash"][:12], []
        for parameters, measured in _asv_measurements(content).items():
            status, reason = "error", "the asv benchmark failed or timed out"
            if None not in measured.values():
                judged = {"weight_error", "gradient_error"} <= set(measured)
                status, reason = RunSettings().judge(measured) if judged else ("error", "its errors were not tracked")
            described: Record = {"data": "synthetic", "data_hash": "asv", "commit": commit, "run": commit}
            hardware = f"{machine.get('machine')}: {machine.get('cpu')}, {machine.get('num_cpu')} cores"
            cell = (asv_cell if len(parameters) == 5 else asv_case)(*map(literal_eval, parameters)).fields | {
                "threads": int(machine.get("num_cpu") or 0)
            }
            described |= (
                {} if cell["problem"] == DEFAULT_PROBLEM else {"general": True}
            )  # only those take other families
            records.append(cell | {"status": status, "reason": reason, "hardware": hardware} | measured | described)
    except (ValueError, KeyError, TypeError, IndexError, SyntaxError) as error:
        raise ValueError(f"{path} is not an asv result that layerbench can read: {error!r}") from error
    return records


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
    if (summary := path if path.suffix == ".csv" else path / "summary.csv").is_file():
        return _summarised_records(summary)
    files = (
        [path]
        if path.is_file()
        else sorted([*path.glob("*.json"), *path.glob("*/*.json"), *path.glob("results/*/*.json")])
    )
    return [record for file in files for record in _asv_records(file)]


def load_results(paths: Sequence[Path]) -> pd.DataFrame:
    """One table of all the records. A layer that has the same cell more than once is labelled by its runs."""
    paths, records = list({path.resolve(): path for path in paths}.values()), []
    names = Counter(path.resolve().name for path in paths)
    for path in paths:
        if not (found := _load(path)):
            raise ValueError(f"{path} holds no layerbench records or asv results")
        name = path.resolve().name
        records += [{"run": name if names[name] == 1 else str(path)} | record for record in found]
    table = as_table(records)
    copies = table.groupby(["run", "layer", *CONDITIONS], dropna=False, sort=False).cumcount()
    table["run"] += [f" #{copy + 1}" if copy else "" for copy in copies]
    repeated = table.loc[table.duplicated(["layer", *CONDITIONS], keep=False), "layer"]
    table["layer"] = table["layer"].where(~table["layer"].isin(repeated), table["layer"] + " [" + table["run"] + "]")
    return table
