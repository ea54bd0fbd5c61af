"""Tables and figures that can go into a paper."""

import itertools
from pathlib import Path

import pytest
from matplotlib.text import Text
from runs import record, write_run

from layerbench.cli.grammar import benchmark as grammar
from layerbench.harness.cell import Cell
from layerbench.harness.plan.families import built_in_families
from layerbench.harness.report import benchmark_figures, measures
from layerbench.harness.report.by_size import MEASURES, by_size
from layerbench.harness.report.look import Look
from layerbench.harness.report.style import layer_style
from layerbench.harness.report.sweeps import find_sweeps, unswept
from layerbench.harness.report.titles import FAMILY_TITLES
from layerbench.harness.store.table import as_table

RACE = [
    record("mdfp", 0.001, 10),
    record("kkt", 0.0011, 10),
    record("bpqp", 0.5, 10),
    record("moreau", 0.0001, 10, "inaccurate", gradient_error=0.3),
    record("mdfp", 0.002, 50),
    record("kkt", 0.02, 50, gradient_error=1e-4),
    record("bpqp", None, 50, "timeout"),
    record("moreau", 1.0, 50, other_load=0.9),
]


def table_of(cells):
    return as_table([content for _, content in cells])


def test_the_best_is_bold_a_tie_is_shared_and_a_wrong_cell_is_marked():
    table = by_size(table_of(RACE), "time", look=Look(labels={"mdfp": "Ours_1"}))
    assert table.as_markdown().splitlines()[2:] == [
        "Portfolio, 7 assets, batch of 8, on a synthetic market",
        "",
        "| horizon H | 10 | 50 |",
        "| --- | ---: | ---: |",
        "| Ours_1 | **2** | **4** |",
        "| kkt | **2.2** | 40 |",
        "| bpqp (tuned) | 1,000 | T |",
        "| moreau (tuned) | 0.2† | 2,000\\~ |",
    ]
    assert r"Ours\_1 & \textbf{2} & \textbf{4} \\" in table.as_latex() and r"0.2$^{\dagger}$" in table.as_latex()
    assert "T: timed out" in table.caption and "†: wrong" in table.caption


def test_errors_tie_under_the_floor_and_a_pairing_overrules_the_cells():
    def bold(measure, ratios=()):
        (block,) = by_size(table_of(RACE), measure, ratios).blocks
        return [[row[0].text.split()[0] for row in block.rows if row[column].is_best] for column in (1, 2)]

    assert bold("gradient-error") == [["mdfp", "kkt", "bpqp"], ["mdfp", "moreau"]]
    paired = dict(RACE[0][1].columns) | {"A": "kkt", "B": "mdfp", "both_ratio": 2, "both_low": 1.8, "both_high": 2.2}
    assert bold("time", [paired]) == [["kkt"], ["mdfp"]] and bold("forward", [paired])[0] == ["mdfp", "kkt"]
    assert tuple(MEASURES) == grammar._MEASURES


def test_labels_reach_every_table_and_a_panel_takes_a_title(cli):
    write_run("run", *RACE[:3], record("kkt+smoothing=0.1", 0.1), record("kkt+smoothing=1", 0.1))
    labels = ["--label", "mdfp=Ours", "--label", "kkt=Other=1", "--label", "kkt+smoothing=1=Soft"]
    assert cli("report run --out out --measure epoch --panel-title", "7 assets=Seven ETFs", *labels)[0] == 0
    for path in Path("out/tables").iterdir():
        body = path.read_text().partition("midrule" if path.suffix == ".tex" else "\n")[2]
        assert "mdfp" not in body and "kkt" not in body, path
    text = Path("out/tables/by_size.md").read_text()
    assert all(words in text for words in ("Epoch, ms", "Seven ETFs", "Other=1, smoothing=0.1", "| Soft |"))
    assert "reason" not in Path("out/tables/cells.tex").read_text()
    code, _, err = cli("report run --out other --panel-title", "8 assets=Eight")
    assert code == 2 and "Portfolio, 7 assets" in err and not Path("other").exists()


def test_every_family_has_a_title():
    assert set(FAMILY_TITLES) == set(built_in_families())


def test_no_two_outside_layers_look_alike():
    outside = [f"module{number}:Layer" for number in range(18)]
    layers = ["kkt", "moreau", *outside]
    for trait in ("color", "marker"):
        assert len({layer_style(name, layers)[trait] for name in layers}) == len(layers)
    variants = [f"a:B+steps={steps}" for steps in (3, 10, 30, 100, 300, 1000)]
    brightness = [sum(layer_style(name, variants)["color"]) for name in variants]
    assert all(light > dark for light, dark in itertools.pairwise(brightness))


def test_no_slope_goes_through_two_points_or_a_wrong_one():
    def slopes(*statuses):
        sizes = zip((10, 20, 40, 80), (1.0, 2.0, 4.0, 0.1), statuses, strict=False)
        sweeps = find_sweeps(table_of(record("kkt", seconds, horizon, status) for horizon, seconds, status in sizes))
        return measures.growth(sweeps).get("exponent of time", default=[])

    assert list(slopes("ok", "ok", "ok", "inaccurate")) == [1.0]
    assert not len(slopes("ok", "ok")) and not len(slopes("ok", "inaccurate", "ok"))


def test_a_noisy_time_is_marked():
    figure = benchmark_figures.against(*find_sweeps(table_of(RACE)), measures.time_of())
    assert [text.xy[0] for text in figure.axes[0].texts if text.get_text() == "~"] == [50]
    assert "~: noisy" in [text.get_text() for text in figure.legends[0].texts]


def printed_texts(figure):
    """Those that a renderer is given, with their boxes."""
    found = {}
    draw = Text.draw

    def note(text, renderer):
        if text.get_visible() and text.get_text().strip():
            found[text] = Text.get_window_extent(text, renderer).shrunk(0.95, 0.8)
        draw(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", note)
        figure.canvas.draw()
    return found


@pytest.mark.parametrize("size", [(3.3, 3.2), (5.5, 4)])
def test_no_text_is_cut_off_or_overprinted_at_a_columns_width(size):
    layers = ["kkt", "cvxpylayers", "moreau", "a_package.with_a_long_name:ItsLayer"]
    cells = []
    for (rank, layer), variables in itertools.product(enumerate(layers), (10, 20, 500, 1000, 10_000)):
        cell = Cell.of(layer, "dqp-simplex", variables=variables)
        if rank and variables > 500:
            cells.append(record(layer, None, status="timeout", cell=cell))
        else:
            cells.append(record(layer, 1e-4 * variables, cell=cell, set_up="tight" * (layer == "moreau"), other_load=1))
    look = Look("The time of each pass against the number of variables, for four layers", size)
    sweeps = find_sweeps(table_of(cells))
    figures = [
        benchmark_figures.passes(sweeps[0], look),
        benchmark_figures.scaling(sweeps, look),
        benchmark_figures.against(sweeps[0], measures.MEMORY, look),
        benchmark_figures.time_by_layer(unswept(table_of(cells[::5]), []), look),
    ]
    assert tuple(figures[2].get_size_inches()) == size
    for figure in figures:
        boxes = printed_texts(figure)
        assert len(boxes) > 10
        assert not [text for text, box in boxes.items() if box.min.min() < 0 or any(box.max > figure.bbox.max)]
        pairs = itertools.combinations(boxes, 2)
        assert not [(first, second) for first, second in pairs if boxes[first].overlaps(boxes[second])]
