import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT
from runs import record, write_run

from layerbench.harness.cell import Cell
from layerbench.harness.plan.lineups import EVERY
from layerbench.harness.report import benchmark_figures, tables
from layerbench.harness.report.measures import time_in
from layerbench.harness.report.style import layer_style
from layerbench.harness.report.sweeps import find_sweeps, unswept
from layerbench.harness.store.sources import load_results


def test_ranking_and_the_times_of_peers(tmp_path):
    wrong, slow = record("moreau", 0.5, status="inaccurate"), record("bpqp", None, 50, "timeout")
    write_run(tmp_path, record("mdfp", 1.0), record("mdfp", 4.0, 50), record("bpqp", 30.0), slow, wrong)
    table = load_results([tmp_path])
    ranking = tables.ranking(table).set_index("layer")
    assert ranking["ok %"].to_dict() == {"mdfp": 100, "bpqp": 50, "moreau": 0}
    assert ranking["wins"].tolist() == [2, 0, 0]
    assert ranking.iloc[:2, -1].tolist() == pytest.approx([(1.01 * 4.01) ** 0.5 - 0.01, (30.01 * 100.01) ** 0.5 - 0.01])
    (row,) = tables.peer_times(table).to_dict("records")
    assert (row["fastest peer"], row["the peer's time, ms"], row["its time, ms"]) == ("moreau", 1000, 60000)


def test_a_loose_tolerance_does_not_count_against_a_layer(tmp_path):
    write_run(tmp_path, record("mdfp", 1.0), record("mdfp", 0.5, status="inaccurate", tol=1e-2), record("bpqp", 2.0))
    assert tables.ranking(load_results([tmp_path]))[["layer", "ok %"]].values.tolist() == [["mdfp", 100], ["bpqp", 100]]


def test_different_hardware_is_never_pooled(cli):
    write_run("a", record("mdfp", 1.0))
    write_run("b", record("mdfp", 9.0, hardware="two"), record("bpqp", 9.0, 50, hardware="two"))
    table = load_results([Path("a"), Path("b")])
    assert tables.ranking(table).query("layer == 'mdfp'")["cells"].tolist() == [1, 1]
    assert len(tables.describe_conditions(table, ["horizon"])) == 2
    code, _, err = cli("compare a b")
    assert code == 2 and "hardware" in err


def test_no_run_is_dropped(tmp_path):
    runs = [write_run(tmp_path / name, record("mdfp", 1.0, commit=commit)) for name, commit in ("a1", "b1", "c2")]
    assert load_results([runs[0], runs[0]])["layer"].tolist() == ["mdfp"]
    assert load_results(runs)["layer"].tolist() == ["mdfp [a]", "mdfp [b]", "mdfp [c]"]


@pytest.mark.parametrize("summary", sorted(ROOT.glob("results/*/summary.csv")), ids=lambda path: path.parent.name)
def test_published_results_load_whole(summary):
    rows, table = pd.read_csv(summary), load_results([summary.parent])
    assert table["status"].tolist() == rows["status"].tolist()
    assert table["forward_s"].sum() == pytest.approx(rows["forward_s"].sum())


def test_a_report_can_keep_only_some_layers(cli):
    write_run("run", record("mdfp", 1.0), record("kkt", 0.5), record("bpqp", 9.0))
    assert cli("report run --layers mdfp,bpqp --out out")[0] == 0
    page = Path("out/report.html").read_text()
    assert ">bpqp<" in page and ">kkt<" not in page
    status, _, printed = cli("report run --layers mdpf")
    assert status == 2 and "no cell is of mdpf" in printed


def test_a_report_is_whole_and_keeps_names_as_text(cli):
    name = r"=<script>$\x_&|"
    trace = {"neumann": [[1, 1], [10, 0.9]], "tridiagonal": [[1, 1], [10, 0.0]]}
    write_run(
        "run",
        *(record(name, 1.0, horizon) for horizon in (10, 50)),
        *(record("mdfp-paper", 2.0, 20, tol=tol, convergence=trace) for tol in (1e-4, 1e-6)),
        record("mdfp-paper", 2.0, convergence=trace),
        record("bpqp", None, status="timeout"),
    )
    assert cli("report run --out out")[0] == 0
    page = Path("out/report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    drawn = {f"{kind}_vs_{axis}" for kind in ("time", "epoch", "error", "memory") for axis in ("horizon", "tol")}
    shown = {"scaling", "passes_vs_horizon", "passes_vs_tol", "time_vs_error", "convergence"}
    drawn |= {"forward_vs_backward", *shown}
    assert page.count("<figure") == len(shown) and set(re.findall(r'src="(.{5})', page)) == {"data:"}
    assert all({path.stem for path in Path("out/figures").glob(kind)} == drawn for kind in ("*.pdf", "*.png"))
    assert "The status timeout means" in page and "The status inaccurate" not in page
    assert (
        r"=\textless{}script\textgreater{}\$\textbackslash{}x\_\&\textbar{}" in Path("out/tables/cells.tex").read_text()
    )
    assert r"=\<script\>$\\x\_\&\|" in Path("out/tables/cells.md").read_text()
    for table in ("out/tables/cells.csv", "run/summary.csv"):
        assert "'" + name in pd.read_csv(table)["layer"].tolist()


@pytest.mark.parametrize(
    "new, verdict",
    [
        (record("mdfp", 1.2, gradient_error=1e-6), None),
        (record("mdfp", 0.2), None),
        (record("mdfp", 1.0, forward_s=2.0, forward_q25_s=1.0), None),
        (record("mdfp", 2.0), "slower forward"),
        (record("mdfp", 1.0, gradient_error=1e-4), "larger gradient error"),
        (record("mdfp", None, status="timeout"), "now timeout"),
    ],
)
def test_compare(cli, new, verdict):
    code, out, _ = cli("compare", write_run("old", record("mdfp", 1.0)), write_run("new", new))
    assert code == (1 if verdict else 0) and (verdict or "0 regressed") in out


def test_asv_results_are_read(cli):
    parameters = [["'mdfp'", "'bpqp'"], ["7"], ["10"], ["'smooth_l1'"], ["'cpu'", "'cuda'"]]
    nan, results = float("nan"), {}
    for name, values in {
        "time_forward": (1, 2), "time_backward": (3, 4), "time_epoch": (5, 6), "peakmem_epoch": (2**29, 2**29),
        "track_weight_error": (1e-7, 1e-7), "track_gradient_error": (1e-5, 0.5),
    }.items():  # fmt: skip
        results[f"layers.Layers.{name}"] = [[values[0], nan, values[1], nan], parameters]
    machine = {"machine": "m", "cpu": "c", "num_cpu": "2"}
    content = {"commit_hash": "f" * 40, "params": machine, "result_columns": ["result", "params"], "results": results}
    Path("asv/m").mkdir(parents=True)
    Path("asv/m/ffff-env.json").write_text(json.dumps(content))
    rows = load_results([Path("asv")])[["layer", "status", "epoch_s", "peak_rss_mb"]].to_numpy().tolist()
    assert rows == [["mdfp", "ok", 5, 512], ["bpqp", "inaccurate", 6, 512]]
    assert cli("report asv")[0] == 0


def test_damaged_and_newer_records_are_refused(cli):
    (path,) = (write_run("run", record("mdfp", 1.0)) / "records").iterdir()
    path.write_text(path.read_text().replace('"format_version": 2', '"format_version": 99'))
    assert "format version 99" in cli("report run")[2]
    path.write_text("{")
    assert "is damaged" in cli("report run")[2]


def test_a_cuda_cell_that_fails_is_a_regression(cli):
    machine, on_gpu = "cpu, 2 cores, 24 GB", {"device": "cuda", "hardware": "cpu, 2 cores, 24 GB, A100"}
    write_run("old", record("mdfp", 1.0, **on_gpu), record("kkt", 1.0, **on_gpu))
    write_run(
        "new", record("mdfp", 1.0, **on_gpu), record("kkt", None, status="error", device="cuda", hardware=machine)
    )
    write_run("other", record("mdfp", 1.0, device="cuda", hardware=f"{machine}, H100"))
    code, out, _ = cli("compare old new")
    assert code == 1 and "now error" in out and "0 in only one run" in out
    assert "they differ in hardware" in cli("compare old other")[2]


def test_a_vanished_cell_fails_only_when_asked(cli):
    write_run("old", record("mdfp", 1.0), record("kkt", 1.0))
    write_run("new", record("mdfp", 1.0))
    assert cli("compare old new")[0] == cli("compare new old --fail-on-missing")[0] == 0
    code, out, _ = cli("compare old new --fail-on-missing")
    assert code == 1 and "only in old: kkt N=7 H=10" in out


def test_any_swept_setting_gets_a_figure_with_its_growth(tmp_path):
    cells = [Cell.of("kkt", "random-qp", variables=n, windows=b) for n in (10, 20, 40) for b in (1, 4, 8)]
    records = [record("kkt", 1e-6 * cell.windows * cell.sizes["variables"] ** 3, cell=cell) for cell in cells]
    table = load_results([write_run(tmp_path, *records, record("mdfp", 1.0), record("bpqp", None, status="timeout"))])
    variables, batch = sweeps = find_sweeps(table)
    assert [(sweep.column, len(sweep.panels)) for sweep in sweeps] == [("variables", 3), ("windows", 3)]
    for sweep, slope in ((variables, "3.0"), (batch, "1.0")):
        axes = benchmark_figures.against(sweep, time_in(sweep)).axes[0]
        assert (axes.get_xscale(), axes.get_yscale(), axes.texts[0].get_text()) == ("log", "log", slope)
    (bars,) = benchmark_figures.time_by_layer(unswept(table, sweeps)).axes
    assert [text.get_text() for text in bars.texts] == ["2,000", "timeout"]


def test_no_two_layers_share_a_marker():
    assert len({layer_style(name)["marker"] for name in EVERY}) == len(EVERY)
    assert layer_style("moreau+defaults") == layer_style("moreau") | {"linestyle": "--", "markeredgecolor": "black"}


def test_a_report_fits_a_phone(cli):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("it needs Chromium or Chrome")
    names = ("mdfp", "a_package.with_a_long_module_name.and_another_one:ItsLayerWithALongName")
    write_run("run", *(record(name, 1.0, horizon) for name in names for horizon in (10, 50)))
    assert cli("report run --out .")[0] == 0
    # A headless window cannot be this narrow, but a frame can.
    measure = "const page = this.contentDocument.documentElement; document.title = page.scrollWidth - page.clientWidth"
    content = html.escape(Path("report.html").read_text())
    Path("phone.html").write_text(f'<iframe width=360 height=640 onload="{measure}" srcdoc="{content}"></iframe>')
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --user-data-dir=profile --dump-dom"
    shown = subprocess.run(
        [browser, *flags.split(), Path("phone.html").resolve().as_uri()], capture_output=True, timeout=90
    )
    assert re.findall(rb"<head><title>(.*?)</title>", shown.stdout)[:1] == [b"0"]
