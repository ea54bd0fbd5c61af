import itertools
from pathlib import Path

import pandas as pd
import pytest
from helpers import QUICK
from matplotlib.image import imread
from runs import record, write_run

from layerbench.cli.terminal import print_table
from layerbench.harness.cell import Cell
from layerbench.harness.plan.studies import STUDIES
from layerbench.harness.profiles import expand
from layerbench.harness.report import answers, benchmark_figures, measures
from layerbench.harness.report.benchmark_page import write_time_figures
from layerbench.harness.report.look import Look
from layerbench.harness.report.sweeps import find_sweeps
from layerbench.harness.store.sources import load_results
from layerbench.harness.store.table import as_table

NOT_TRIED = "it was not tried, since a smaller problem passed the limit"


def table_of(*cells):
    return as_table([content for _, content in cells])


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def test_an_exponent_is_of_the_largest_sizes_and_of_memory_above_the_baseline():
    def cell(horizon):
        memory = {"peak_rss_mb": 300 + horizon / 10, "baseline_rss_mb": 300.0}
        return record("mdfp", 1e-6 * max(horizon, 100) ** 2, horizon, **memory)

    sweeps = find_sweeps(table_of(*map(cell, (1, 10, 100, 200, 400)), record("bpqp", 1.0)))
    (row,) = measures.growth(sweeps).to_dict("records")
    assert (row["exponent of time"], row["exponent of memory"], row["fitted over"]) == (2, 1, "horizon H 100 to 400")


@pytest.mark.parametrize("epoch, drawn", [(1.6, [200, 100, 10, 1e-9]), (None, [100, 10, 1e-9])])
def test_the_passes_are_drawn_apart_with_an_epoch_above_and_the_error_beneath(epoch, drawn):
    measured = {"backward_s": 0.08, "gradient_error": 1e-9, "epoch_s": epoch}
    cells = [record("mdfp", 0.8, horizon, **measured) for horizon in (10, 20)]
    figure = benchmark_figures.passes(*find_sweeps(table_of(*cells)))
    assert [axes.lines[0].get_ydata()[0] for axes in figure.axes] == pytest.approx(drawn)  # for each of 8


def test_epochs_get_a_figure_of_their_own_only_if_they_were_timed(tmp_path):
    def drawn(horizons, **measured):
        table = table_of(*(record("mdfp", 0.8, horizon, **measured) for horizon in horizons))
        return {path.stem for path in write_time_figures(table, tmp_path) if "epoch" in path.stem}

    assert drawn([10, 20]) == {"epoch_vs_horizon"} and drawn([10]) == {"epoch_by_layer"}
    assert not drawn([10, 20], epoch_s=None)


def at_batch(layer, horizon, windows, seconds, **measured):
    return record(layer, seconds, cell=Cell.of(layer, horizon=horizon, windows=windows, threads=2), **measured)


def test_a_layer_is_drawn_at_its_largest_batch_and_a_smaller_one_is_marked():
    ours = [at_batch("mdfp", horizon, windows, 1.0) for horizon in (10, 20) for windows in (250, 2)]
    theirs = [at_batch("bpqp", 10, 250, 5.0), at_batch("bpqp", 20, 250, None, status="timeout")]
    sweep = find_sweeps(table_of(*ours, *theirs, at_batch("bpqp", 20, 2, 4.0), at_batch("lpgd", 10, 250, 9.0)))[0]
    figure = benchmark_figures.against(sweep, measures.time_of(["forward"]))
    (axes,) = figure.axes
    lines = [list(line.get_ydata()) for line in axes.lines if line.get_marker() == ""]
    assert lines == [[4, 4], [20, 2000], [36]] and axes.get_title().replace("\n", " ").endswith("batch of 250")
    assert [(text.get_text(), text.xy) for text in axes.texts if hasattr(text, "xy")] == [("2", (20, 2000))]
    assert "a number: a smaller batch" in legend_of(figure)


def test_the_legend_says_which_set_up_ran_at_each_point():
    table = table_of(
        record("cvxpylayers", 1.0, 10, set_up="scs-lsqr"),
        record("cvxpylayers", 2.0, 20, set_up="clarabel-lsmr"),
        record("cvxpylayers", 3.0, 30, "inaccurate", set_up="moreau", untried_set_ups="defaults"),
    )
    figure = benchmark_figures.against(*find_sweeps(table), measures.time_of(), Look(labels={"cvxpylayers": "CL"}))
    marks = {text.xy[0]: text.get_text() for text in figure.axes[0].texts if hasattr(text, "xy")}
    assert marks == {20: "b", 30: "a*"}
    entry, *notes = legend_of(figure)
    assert [line.strip() for line in entry.splitlines()] == ["CL (scs-lsqr)", "a: moreau", "b: clarabel-lsmr"]
    assert "*: not every set-up was tried" in notes


def test_the_memory_of_a_cell_on_a_gpu_is_the_gpus():
    on_gpu = {"device": "cuda", "added_rss_mb": 900.0}
    table = table_of(*(record("qpth", 1.0, horizon, added_device_mb=horizon / 2, **on_gpu) for horizon in (10, 20)))
    (axes,) = benchmark_figures.against(*find_sweeps(table), measures.MEMORY).axes
    assert list(axes.lines[0].get_ydata()) == [5, 10] and axes.get_ylabel().startswith("GPU memory")


def test_layers_that_only_copied_their_tensors_from_the_gpu_are_named():
    copies = record("mdfp", 1.0, device="cuda", solves_on_host=True)
    stays = record("qpth", 1.0, device="cuda", solves_on_host=False)
    assert answers.host_notes(table_of(copies))[0].startswith("Nothing was solved on the GPU: mdfp copied")
    assert answers.host_notes(table_of(copies, stays)) == ["mdfp copied the tensors to the host and solved there."]
    assert not answers.host_notes(table_of(stays, record("mdfp", 1.0, solves_on_host=True)))


def test_wrong_answers_and_each_kind_of_missing_point_are_told_apart():
    table = table_of(
        record("bpqp", 1.0, 10),
        record("bpqp", 2.0, 20, "inaccurate"),
        record("bpqp", None, 30, "error"),
        record("bpqp", 4.0, 40, "no_reference"),
        record("bpqp", None, 50, "timeout"),
        record("bpqp", None, 60, "timeout", reason=NOT_TRIED),
        record("bpqp", None, 70, "unavailable"),
        record("qpth", None, 10, "unavailable"),
    )
    figure = benchmark_figures.scaling(find_sweeps(table))
    axes = figure.axes[0]
    letters = {text.get_position()[0]: text.get_text() for text in axes.texts if text.get_text().isupper()}
    assert letters == {30: "F", 50: "T", 60: "N", 70: "R"}
    line, right, wrong, unjudged = axes.lines[:4]
    assert pd.isna(line.get_ydata()).tolist() == [False, False, True, False, True, True, True]  # nothing is made up
    assert [list(points.get_xdata()) for points in (right, wrong, unjudged)] == [[10], [20], [40]]
    assert len({(points.get_fillstyle(), points.get_markerfacecolor()) for points in (right, wrong, unjudged)}) == 3
    assert legend_of(figure)[:4] == ["bpqp (tuned)", "right", "wrong", "not judged"] and len(legend_of(figure)) == 8
    assert "T: timed out" in legend_of(figure)


def test_a_user_sets_the_title_the_size_and_the_labels(cli):
    write_run("run", *(record(layer, 1.0, horizon) for layer in ("mdfp", "bpqp") for horizon in (10, 20)))
    (sweep,) = find_sweeps(load_results([Path("run")]))
    figure = benchmark_figures.passes(sweep, Look("Mine", labels={"mdfp": "MDFP (ours)"}))
    assert figure.get_suptitle() == "Mine" and set(legend_of(figure)) == {"MDFP (ours)", "bpqp (tuned)"}
    assert cli("report run --out out --title Mine --figure-size 9x7 --label mdfp=MDFP")[0] == 0
    assert {imread(path).shape[:2] for path in Path("out/figures").glob("*.png")} == {(7 * 130, 9 * 130)}
    assert "<h1>Mine</h1>" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--figure-size 7", "like 7x4.5"),
        ("--figure-size 700x400", "from 2 to 100 inches"),
        ("--figure-size nanx4", "from 2 to 100 inches"),
        ("--label mdfp", "LAYER=TEXT"),
        ("--label mdpf=Ours", "--label names mdpf"),
    ],
)
@pytest.mark.parametrize("command", ["report run", "run --layers mdfp"])
def test_a_mistaken_look_is_refused_before_any_work(cli, command, flags, message):
    write_run("run", record("mdfp", 1.0))
    code, _, err = cli(f"{command} {flags} --out out")
    assert code == 2 and message in err and not Path("out").exists()


def test_many_layers_that_were_not_tried_are_counted():
    layers = ("bpqp", "qpth", "osqp")
    untried = [record(layer, None, 30, "timeout", reason=NOT_TRIED) for layer in layers]
    table = table_of(*(record(layer, 1.0, 10) for layer in layers), *untried)
    axes = benchmark_figures.scaling(find_sweeps(table)).axes[0]
    assert [text.get_text() for text in axes.texts if text.get_text().isupper()] == ["3 N"]


def test_a_general_layer_is_not_named_twice():
    (alone,) = answers.sentences(table_of(record("kkt", 1.0, general=True), record("bpqp", 9.0, general=True)))
    assert alone.count("kkt") == 1 and "general" not in alone


def test_a_run_fits_the_terminal_and_ends_with_the_answer_and_the_plot(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    code, out, _ = cli(f"run --assets 3 --horizons 2,3 --windows 1 {QUICK}")
    *_, answer, files = out.strip().split("\n\n")
    assert code == 0 and max(map(len, out.splitlines())) <= 80
    assert "\ncvxpylayers+defaults " in out and "unavailable" not in out and out.count("bpqp+defaults") == 1
    assert answer.startswith("On N=3 H=2") and files.endswith("drew out/passes_vs_horizon.png")
    assert Path("out/passes_vs_horizon.png").exists()


@pytest.mark.parametrize("columns, is_a_table", [(30, False), (45, True), (60, True), (200, True)])
def test_a_table_of_any_width_keeps_its_words_whole(columns, is_a_table, monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", str(columns))
    row = {"layer": "cvxpylayers+defaults", "gradient error": 0.25, "verdict": "worse: larger forecast gradient error"}
    print_table(pd.DataFrame([row]))
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= columns
    assert {"cvxpylayers+defaults", "0.25", "gradient", "forecast"} <= set(out.replace(";", "").split())
    assert out.startswith("layer: ") != is_a_table
    assert (row["verdict"] in out) == (columns == 200)


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_takes_each_problem_through_five_growing_sizes(study):
    series = {}
    for cell in expand(study, {"layer": ["kkt"]}):
        assets = cell.sizes["n_assets"] if cell.problem == "portfolio" else None
        series.setdefault((cell.problem, assets), []).append(cell)
    for cells in series.values():
        assert len(cells) >= 5 and all(large.outgrows(small) for small, large in itertools.pairwise(cells))
