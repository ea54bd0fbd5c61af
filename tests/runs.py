"""Stored runs with made-up times."""

from pathlib import Path

from layerbench.harness.cell import Cell
from layerbench.harness.jobs.folder import claim
from layerbench.harness.store.format_1 import findings_in
from layerbench.harness.store.records import Record, write_record
from layerbench.harness.store.table import write_summary
from layerbench.harness.verdicts.verdict import Status, Verdict


def record(layer, seconds, horizon=10, status="ok", tol=1e-6, **others):
    cell = others.pop("cell", None) or Cell.of(layer, n_assets=7, horizon=horizon, tol=tol, threads=2)
    content = cell.fields | {"status": status, "reason": "", "timeout_s": 100.0, "commit": "abc"}
    if seconds:
        for phase in ("forward", "backward", "epoch"):
            content |= {f"{phase}_s": seconds, f"{phase}_q25_s": 0.9 * seconds, f"{phase}_q75_s": 1.1 * seconds}
        content |= {"weight_error": 1e-9, "gradient_error": 1e-8, "gradient_error_median": 1e-9}
        content |= {"peak_rss_mb": 300.0, "baseline_rss_mb": 280.0}
    content |= {"data": "synthetic", "data_hash": "0", "hardware": "one"} | others
    findings = findings_in(Status(status), content["reason"])
    return cell, Record(content, Verdict(Status(status), findings))


def write_run(folder, *records):
    folder = Path(folder)
    with claim(folder, "run", {}):
        for cell, content in records:
            write_record(folder, cell, content)
        write_summary(folder, [content for _, content in records])
    return folder
