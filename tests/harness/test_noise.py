"""No winner comes from noise."""

import re
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT
from runs import record

from layerbench.harness.cell import Cell
from layerbench.harness.jobs import load
from layerbench.harness.measure import timing
from layerbench.harness.paired.ratios import left_in_doubt, read_ratios
from layerbench.harness.paired.standings import standings
from layerbench.harness.report import answers, tables
from layerbench.harness.report.paired import ratios as table_of_ratios
from layerbench.harness.store.sources import load_results
from layerbench.harness.store.table import as_table

BUSY = {"other_load": 0.5}
SPREAD = {"forward_q75_s": 0.05}


def table_of(*records):
    return as_table([content for _, content in records])


def pairing(first, second, ratio, low, high):
    columns = record(first, 1.0)[1].columns
    return dict(columns) | {"A": first, "B": second, "both_ratio": ratio, "both_low": low, "both_high": high}


@pytest.mark.parametrize("noise", [BUSY, SPREAD])
def test_a_noisy_cell_wins_nothing_and_hands_no_win_to_its_rival(noise):
    for slowed, other in ((0.0147, 0.00039), (0.00039, 0.0147)):
        table = table_of(record("mdfp", slowed, **noise), record("kkt", other))
        assert table["noisy"].tolist() == [True, False]
        assert tables.ranking(table)["wins"].tolist() == [0, 0]
        assert "no layer is named the fastest, because the machine was busy" in answers.sentences(table)[0]
        assert "undecided" in answers.fastest(table)["fastest layer that is right"][0]
        assert "busy" in answers.noise_notes(table)[0]


def test_noise_cannot_explain_a_layer_that_is_far_slower():
    table = table_of(record("mdfp", 0.001), record("bpqp", 1.0, **BUSY))
    assert [standing.winner["layer"] for standing in standings(table)] == ["mdfp"]


def test_close_times_are_a_tie_and_no_ratio_is_printed_unpaired():
    table = table_of(record("mdfp", 0.010), record("kkt", 0.013), record("bpqp", 0.5))
    (sentence,) = answers.sentences(table)
    assert "mdfp and kkt tie" in sentence and "bpqp (tuned) takes 1 s" in sentence and "times" not in sentence
    assert tables.ranking(table)["wins"].sum() == 0


def test_a_pairing_overrules_the_cells():
    table = table_of(record("mdfp", 0.010), record("kkt", 0.02))
    (tie,) = answers.sentences(table, [pairing("mdfp", "kkt", 1.02, 0.9, 1.15)])
    assert "mdfp and kkt tie as the fastest" in tie
    (reverse,) = answers.sentences(table, [pairing("mdfp", "kkt", 0.5, 0.4, 0.625)])
    assert "right is kkt" in reverse and "mdfp takes 2.0 times as long as kkt (95% interval 1.6 to 2.5)" in reverse


def test_a_pairing_on_a_busy_machine_says_so_and_decides_only_a_wide_gap():
    table = table_of(record("mdfp", 0.010), record("kkt", 0.012))
    (quiet,) = answers.sentences(table, [pairing("mdfp", "kkt", 1.3, 1.2, 1.4) | {"other_load": 0.02}])
    assert "right is mdfp" in quiet and "busy" not in quiet
    for ratio, words in ((1.3, "mdfp and kkt tie"), (1 / 1.3, "mdfp and kkt tie"), (3.0, "right is mdfp")):
        (busy,) = answers.sentences(table, [pairing("mdfp", "kkt", ratio, 0.9 * ratio, 1.1 * ratio) | BUSY])
        assert words in busy and "too busy to trust" in busy


def test_one_sample_names_no_winner():
    once = {"passes_timed": 1}
    for ours, theirs in ((once, once), (once, {}), ({}, once)):
        table = table_of(record("mdfp", 0.01, **ours), record("kkt", 0.03, **theirs))
        assert "no layer is named the fastest, because there is only one sample" in answers.sentences(table)[0]
        assert tables.ranking(table)["wins"].sum() == 0
        assert "right is mdfp" in answers.sentences(table, [pairing("mdfp", "kkt", 3.0, 2.5, 3.6)])[0]


def test_what_noise_left_in_doubt_is_paired_once():
    records = dict([record("mdfp", 0.0147, **BUSY), record("kkt", 0.00039), record("bpqp", 1.0)])
    assert [(a.layer, b.layer) for a, b in left_in_doubt(records, [])] == [("kkt", "mdfp")]
    assert left_in_doubt(records, [pairing("kkt", "mdfp", 1.0, 0.9, 1.1)]) == []


@pytest.mark.parametrize(
    ("loads", "measurements", "kept"), [([0.0], 1, 0.0), ([0.6, 0.0, 0.1], 2, 0.1), ([0.6, 0.7], 1, 0.6)]
)
def test_a_disturbed_cell_is_measured_again_once_the_load_has_gone(monkeypatch, loads, measurements, kept):
    shares = iter(loads)
    monkeypatch.setattr(load.LoadMeter, "share_of_others", lambda meter: next(shares))
    cell = Cell.of("mdfp", n_assets=3, horizon=2, windows=2, epochs=1, threads=1)
    monkeypatch.setattr(timing.torch, "set_num_threads", lambda count: None)
    measured = timing.measure_cell(cell, None, None, 0.0, time.time() + 1000)
    assert (measured["measurements"], measured["other_load"]) == (measurements, kept)


def test_the_load_of_others_leaves_out_our_own(monkeypatch):
    for name, values in (("_own_seconds", [1.0, 13.0]), ("_busy_seconds", [(5.0, 2), (23.0, 2)])):
        monkeypatch.setattr(load, name, iter(values).__next__)
    meter = load.LoadMeter()
    meter._start -= 10
    assert meter.share_of_others() == pytest.approx(0.3, rel=0.1)


def test_a_run_pairs_a_layer_whose_times_stay_far_apart(cli):
    sizes = "--assets 3 --horizons 2 --windows 2 --epochs 6 --sample-seconds 0 --budget-seconds 0.1"
    code, out, _ = cli(f"run --layers faulty:Erratic,mdfp {sizes} --out out")
    assert code == 0 and "The machine was busy" in out
    erratic = pd.read_csv("out/summary.csv").iloc[0]
    assert erratic["noisy"] and erratic["measurements"] == 3
    (paired,) = read_ratios(Path("out"))
    assert {paired["A"], paired["B"]} == {"faulty:Erratic", "mdfp"}


def test_published_pairings_meet_their_cells():
    folder = ROOT / "results/mid-sized"
    for sentence in answers.sentences(load_results([folder]), read_ratios(folder)):
        assert "times as" not in sentence or re.search(r"95% interval [\d.,]+ to", sentence)
    assert sum(bool(standing.ratios) for standing in standings(load_results([folder]), read_ratios(folder))) == 40


def test_pairings_are_listed_from_the_smallest_problem_up():
    shown = table_of_ratios(read_ratios(ROOT / "results/mid-sized"))
    samples = shown["problem"].str.extract(r"^robust-fit samples=(\d+)")[0].dropna().astype(int)
    assert samples.is_monotonic_increasing and len({len(str(count)) for count in samples}) > 1
