"""The tables made from timed cells."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...layers.options import without_options
from ...layers.peers.set_ups import name_in_set_up
from ..cell import Cell
from ..paired.standings import rank, standings
from ..plan.families import describe_problem, labelled_sizes
from ..store.names import is_peer, is_tuned, unlabelled
from ..store.records import CONDITIONS
from ..store.table import VERDICT, Row, size_column, statuses_in_words
from ..verdicts.reasons import name_of_error
from ..verdicts.verdict import Kind, Status, Verdict
from ..words import listed
from .titles import title_of

RANKING_SHIFT_S = 0.01
_UNTRIED = "set-ups not tried"
_NOT_ON_A_TERMINAL = ("set-up", _UNTRIED, "epoch IQR %", "peak MB", "added MB", "peak_device_mb", "added_device_mb")
_CONDITIONS = [name for name in CONDITIONS if name not in ("problem", "sizes", "data_hash")]


def of_layers(table: pd.DataFrame, layers: Sequence[str]) -> pd.DataFrame:
    names = table["layer"].map(unlabelled)
    plain_names = names.map(without_options)
    known = {*table["layer"], *names, *plain_names}
    for name in layers:
        if name not in known:
            raise ValueError(f"no cell is of {name}; the layers here are {', '.join(names.unique())}")
    return table.loc[names.isin(layers) | plain_names.isin(layers) | table["layer"].isin(layers)]


def groups(table: pd.DataFrame, keys: Sequence[str]) -> list[tuple[Any, pd.DataFrame]]:
    """(tuple of the keys' values, rows), in order of appearance."""
    return list(table.groupby(list(keys), sort=False, dropna=False))


def varying(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    return [name for name in names if len(set(table[name])) > 1]


def without_sizes(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    return table.assign(sizes=[tuple(pair for pair in sizes if pair[0] not in names) for sizes in table["sizes"]])


def _heading(row: Row, conditions: Sequence[str]) -> str:
    """In the terms of the flags."""
    labels = describe_problem(row["problem"], dict(row["sizes"]))
    labels += [row[name] if isinstance(row[name], str) else f"{name}={row[name]:g}" for name in conditions]
    return ", ".join(label for label in dict.fromkeys(labels) if label != "generated")


def describe_conditions(
    table: pd.DataFrame, along: Sequence[str], describe: Callable[[Row, Sequence[str]], str] = title_of
) -> list[tuple[str, pd.DataFrame]]:
    """Split by every condition but those `along`, with a title for each part."""
    keys = [name for name in _CONDITIONS if name not in along]
    shown = [name for name in keys if name in ("data", "windows") or name in varying(table, keys)]
    # The synthetic market is made for each size, so its hash tells nothing apart.
    reduced = without_sizes(table, along).assign(data_hash=table["data_hash"].where(table["data"] != "synthetic", ""))
    return [
        (describe(rows.iloc[0].to_dict(), shown), table.loc[rows.index])
        for _, rows in groups(reduced, ["problem", "sizes", *keys, "data_hash"])
    ]


def timed(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(layer_s=table["forward_s"] + table["backward_s"].fillna(0)).loc[table["stress"].ne(True)]


def _distinguishing(table: pd.DataFrame) -> list[str]:
    """The columns that say which problem a row is of: the sizes that have a label, and whatever varies."""
    shown = []
    for (problem,), rows in groups(table, ["problem"]):
        labelled = labelled_sizes(problem)
        names = dict.fromkeys(size_column(name) for sizes in rows["sizes"] for name, _ in sizes)
        if not labelled or len(rows) < len(table):
            shown.append("problem")
        shown += [name for name in names if name in labelled or len(rows[name].unique()) > 1]
    others = varying(table, _CONDITIONS)
    return list(dict.fromkeys([*shown, *(name for name in others if name != "data" or "problem" not in shown)]))


def cells(table: pd.DataFrame) -> pd.DataFrame:
    table = timed(table)
    milliseconds = {f"{phase} ms": 1e3 * table[f"{phase}_s"] for phase in ("forward", "backward", "epoch")}
    spread = 100 * (table["epoch_q75_s"] - table["epoch_q25_s"]) / table["epoch_s"]
    measures = {
        "epoch IQR %": spread.round(),
        "weight error": table["weight_error"],
        "gradient error": table["gradient_error"],
    }
    shown = table.loc[:, ["layer", *_distinguishing(table), "status"]].assign(
        **milliseconds, **measures, **{"peak MB": table["peak_rss_mb"], "added MB": table["added_rss_mb"]}
    )
    shown["status"] = statuses_in_words(table)
    tuned = table["layer"].map(is_tuned)
    if any(tuned):
        shown.insert(1, "set-up", table["set_up"].mask(tuned & (table["set_up"] == ""), "tuned"))
    if any(table["untried_set_ups"] != ""):
        shown = shown.assign(**{_UNTRIED: table["untried_set_ups"]})
    if any(table["noisy"]):
        shown = shown.assign(noise=np.where(table["noisy"], "noisy", ""))
    if any(table["device"] != "cpu"):
        shown = shown.join(table.reindex(columns=["peak_device_mb", "added_device_mb", "solves_on_host"]))
    if "differentiates_only" in table and any(table["differentiates_only"].notna()):
        shown = shown.assign(**{"differentiates only": table["differentiates_only"]})
    return shown


def instances(table: pd.DataFrame) -> pd.DataFrame:
    """What the problems were like, by the oracle."""
    facts = "checked_windows assets_held variables active_constraints no_gradient".split()
    facts += "zero_gradient_windows near_degenerate_windows oracle_residual oracle_error_bound".split()
    if "oracle_residual" not in table:
        return pd.DataFrame()
    keys = [name for name in _distinguishing(table) if name not in ("tol", "threads", "epochs", "device")]
    shown = table.dropna(subset=["oracle_residual"]).filter(dict.fromkeys([*keys, *facts]))
    return shown.drop_duplicates(keys)


def against_peers(table: pd.DataFrame) -> pd.DataFrame:
    """mdfp's `ok` cells, each with its fastest peer in the same run, and its fastest `ok` peer.

    `peer_s` is the time of the second, or of the first if no peer is `ok`.
    """
    rows = []
    for _, cell in groups(timed(table).dropna(subset=["layer_s"]), ["run", *CONDITIONS]):
        ranked = sorted(cell.to_dict("records"), key=rank)
        ours = next((row for row in ranked if unlabelled(row["layer"]) == "mdfp" and row["status"] == Status.OK), None)
        peers = [row for row in ranked if is_peer(row["layer"])]
        if ours is None or not peers:
            continue
        best = peers[0]
        right_or_not = min(peers, key=lambda peer: peer["layer_s"])
        row = ours | {"mdfp's time, ms": 1e3 * ours["layer_s"], "mdfp gradient error": ours["gradient_error"]}
        row |= {"fastest peer": right_or_not["layer"], "the peer's gradient error": right_or_not["gradient_error"]}
        row["the peer's time, ms"] = 1e3 * right_or_not["layer_s"]
        if best["status"] == Status.OK:
            row |= {"fastest peer that is right": best["layer"], "its time, ms": 1e3 * best["layer_s"]}
        rows.append(row | {"peer_s": best["layer_s"]})
    return pd.DataFrame(rows)


def peer_times(table: pd.DataFrame) -> pd.DataFrame:
    found = against_peers(table)
    if found.empty:
        return found
    measures = [
        "mdfp's time, ms",
        "mdfp gradient error",
        "fastest peer",
        "the peer's gradient error",
        "the peer's time, ms",
        "fastest peer that is right",
        "its time, ms",
    ]
    return found.reindex(columns=[*_distinguishing(found), *measures])


def ranking(table: pd.DataFrame, ratios: Sequence[Row] = ()) -> pd.DataFrame:
    """For each machine: the share of a layer's cells that are ok, then its shifted geometric mean epoch time.

    A cell that did not finish counts as its time limit, and an unavailable one is left out.
    Of a sweep of the tolerance, only the cell nearest the default counts.
    """
    table = timed(table)
    rows = []
    table = table.loc[table["status"] != Status.UNAVAILABLE]
    distance = table["tol"].map(lambda tol: abs(np.log(tol / Cell.tol)))
    others = [table[name] for name in ("layer", *CONDITIONS) if name != "tol"]
    table = table.loc[distance == distance.groupby(others, dropna=False, sort=False).transform("min")]
    limit = table.reindex(columns=["timeout_s"]).loc[:, "timeout_s"]
    table = table.assign(charged=table["epoch_s"].fillna(table["layer_s"]).fillna(limit))
    winners = {standing.winner["index"] for standing in standings(table, ratios) if standing.winner}
    for (hardware, layer), own in groups(table, ["hardware", "layer"]):
        times = own["charged"].dropna().to_numpy(float)
        mean = np.exp(np.log(times + RANKING_SHIFT_S).mean()) - RANKING_SHIFT_S if len(times) else np.nan
        counts = {
            "cells": len(own),
            "ok %": 100 * float(np.mean(own["status"] == Status.OK)),
            "wins": len(winners & set(own.index)),
        }
        rows.append({"layer": layer, **counts, "epoch s, shifted geometric mean": mean, "hardware": hardware})
    if not rows:
        return pd.DataFrame()
    ranked = pd.DataFrame(rows).sort_values(
        ["hardware", "ok %", "epoch s, shifted geometric mean"], ascending=[True, False, True]
    )
    return ranked if varying(ranked, ["hardware"]) else ranked.drop(columns="hardware")


def stress_scores(table: pd.DataFrame) -> pd.DataFrame:
    stressed = table.loc[table["stress"].eq(True)]
    return stressed.reindex(
        columns=["layer", "turnover", "status", "checks_passed", "checks_run", "habits_passed", "habits_run", "reason"]
    )


def terminal_tables(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """One narrow table for each set of conditions, with its heading."""
    if timed(table).empty:
        return [("conformance checks", stress_scores(table))]
    short = {
        "horizon": "H",
        "forward ms": "fwd ms",
        "backward ms": "bwd ms",
        "gradient error": "grad error",
        "weight error": "error",
    }
    shown = []
    for title, rows in describe_conditions(timed(table), ["horizon"], _heading):
        titled = [name for name in _distinguishing(rows) if name != "horizon"]
        narrow = cells(rows).drop(columns=[*titled, *_NOT_ON_A_TERMINAL], errors="ignore")
        narrow["layer"] = [
            name_in_set_up(layer, set_up) for layer, set_up in zip(rows["layer"], rows["set_up"], strict=True)
        ]
        if "noise" in narrow:
            narrow["status"] = (narrow["status"] + " " + narrow.pop("noise")).str.strip()
        shown.append((title, narrow.dropna(axis=1, how="all").rename(columns=short)))
    return shown


def left_out(unavailable: pd.DataFrame) -> list[str]:
    if unavailable.empty:
        return []
    layers = listed(list(dict.fromkeys(unavailable["layer"])))
    return [f"Left out where they cannot run: {layers}. summary.csv says why."]


def _worst_errors(verdicts: Sequence[Verdict]) -> str:
    worst: dict[str, float] = {}
    for verdict in verdicts:
        for finding in verdict.of_kind(Kind.WRONG_SOLUTION, Kind.WRONG_GRADIENT):
            name = name_of_error(finding)
            worst[name] = max(finding.size or 0.0, worst.get(name, 0.0))
    up_to = "up to " if len(verdicts) > 1 else ""
    return ", ".join(f"{name} {up_to}{size:.2g}" for name, size in worst.items())


def failure_lines(table: pd.DataFrame) -> list[str]:
    """Why cells are not ok. For a layer that is inaccurate, its worst error of each kind that is too large."""
    table = timed(table)
    lines = []
    for (layer,), rows in groups(table.loc[table["status"] == Status.INACCURATE], ["layer"]):
        line = f"{layer}: inaccurate in {len(rows)} cell(s): {_worst_errors(list(rows[VERDICT]))}"
        cut_short = sum(rows["untried_set_ups"] != "")
        if cut_short:
            line += f". In {cut_short}, --tuning-seconds left some of its set-ups untried, and one may be right"
        lines.append(line)
    failed = table.loc[~table["status"].isin([Status.OK, Status.INACCURATE])]
    return lines + [
        f"{', '.join(dict.fromkeys(rows['layer']))}: {status} in {len(rows)} cell(s): {reason}"
        for (status, reason), rows in groups(failed, ["status", "reason"])
    ]
