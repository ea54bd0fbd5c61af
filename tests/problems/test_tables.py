"""Tables whose meaning lies in their numbers, the advice that the reader gives, and files that span many blocks."""

import re
import shlex
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from test_files import assert_returns, load

from layerbench.problems import DataWarning, synthetic_returns
from layerbench.problems.market import sample, text

RETURNS = synthetic_returns(3, 41).set_axis(["AAA", "BBB", "CCC"], axis=1)
PRICES = ((1 + RETURNS).cumprod() * [20, 70, 300]).round(6)
EXPECTED = PRICES.pct_change().iloc[1:]
NOISE = np.random.default_rng(0).uniform(0, 0.004, (3, 41))


def bars(close):
    opening = (close.shift(1).bfill() * (0.999 + NOISE[0] / 2)).round(6)
    high, low = np.maximum(opening, close) * (1 + NOISE[1]), np.minimum(opening, close) * (1 - NOISE[2])
    return pd.DataFrame({"o": opening, "h": high, "l": low, "c": close, "v": (1e8 * NOISE[0]).astype(int)})


def quietly(tmp_path, content, **options):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return load(tmp_path, content, **options)


def advice(message):
    """Every `pass --flag A or B` in a message, as options."""
    found = []
    for name, words in re.findall(r"pass --([\w-]+) (.*?) \(\w+= in Python\)", str(message)):
        found += [{name.replace("-", "_"): word} for word in shlex.split(words)[::2]]
    return found


@pytest.mark.parametrize("order", ["ohlcv", "ochlv", "cohl", "vlhco"])
@pytest.mark.parametrize("headings", [True, False])
@pytest.mark.parametrize("newest_first", [False, True])
def test_one_assets_bars_in_any_language_and_order(order, headings, newest_first, tmp_path):
    table = bars(PRICES["AAA"])[list(order)].set_axis(["ένα", "δύο", "τρία", "τέσσερα", "πέντε"][: len(order)], axis=1)
    found = load(tmp_path, table.iloc[:: -1 if newest_first else 1].to_csv(header=headings))
    assert_returns(found, EXPECTED[["AAA"]].set_axis(["data"], axis=1))


def test_assets_that_merely_keep_their_order_stay_apart(tmp_path):
    ordered = (1 + RETURNS[["AAA", "BBB", "CCC", "AAA"]].set_axis(list("WXYZ"), axis=1) / 10).cumprod() * [
        100,
        103,
        106,
        109,
    ]
    assert_returns(load(tmp_path, ordered.to_csv()), ordered.pct_change().iloc[1:])


def long_table(names):
    parts = [
        bars(PRICES[name]).assign(id=code, board=7)
        for name, code in zip(PRICES, ("000001", "000020", "600300"), strict=True)
    ]
    return pd.concat(parts)[["id", "board", "o", "h", "l", "c", "v"]].set_axis(names, axis=1)


@pytest.mark.parametrize("by_date", [False, True])
def test_a_long_table_with_unknown_headings(by_date, tmp_path):
    table = long_table(list("джзилпф"))
    content, expected = (
        (table.sort_index(kind="stable") if by_date else table).to_csv(),
        EXPECTED.set_axis(["000001", "000020", "600300"], axis=1),
    )
    assert_returns(load(tmp_path, content), expected)
    assert_returns(load(tmp_path, content, identifier="д", column="п"), expected)
    assert_returns(load(tmp_path, content, identifier=2, column=7), expected)


HOURS = pd.concat(
    [
        PRICES.set_axis(PRICES.index + pd.Timedelta(hours=16)),
        2 * PRICES.iloc[::2].set_axis(PRICES.index[::2] + pd.Timedelta(hours=9)),
    ]
)
TWO_SIDES = pd.concat(
    [
        bars(PRICES["AAA"] * side)
        .iloc[:, :4]
        .set_axis([f"{name}{part}" for part in ("Open", "High", "Low", "Close")], axis=1)
        for name, side in (("Bid", 1), ("Ask", 1.0001))
    ],
    axis=1,
)
ONE = EXPECTED[["AAA"]]
ASKED = {
    "a daily rate": (PRICES.assign(CDI=0.0004).to_csv(), EXPECTED),
    "a rate in percent that seldom moves": (PRICES.assign(R=[5.25] * 30 + [5.5] * 11).to_csv(), EXPECTED),
    "a yield": (PRICES.assign(**{"^TNX": PRICES["AAA"] / 5}).to_csv(), EXPECTED),
    "a volume": (PRICES.assign(**{"όγκος": bars(PRICES["AAA"])["v"]}).to_csv(), EXPECTED),
    "a total": (PRICES.assign(Total=PRICES.sum(axis=1)).to_csv(), EXPECTED),
    "prices beside other returns": (PRICES.assign(X=RETURNS["AAA"].to_numpy()[::-1]).to_csv(), EXPECTED),
    "bids and asks": (TWO_SIDES.to_csv(), ONE),
    "intraday rows, newest first": (HOURS.sort_index(ascending=False).to_csv(), EXPECTED),
    "intraday rows with a column of times": (
        HOURS.assign(t=HOURS.index.strftime("%H:%M"))[["t", *PRICES]].to_csv(date_format="%F"),
        EXPECTED,
    ),
}


@pytest.mark.parametrize("name", ASKED)
def test_the_first_advice_gives_the_right_result(name, tmp_path):
    content, expected = ASKED[name]
    with pytest.raises(ValueError, match="pass --") as question:
        load(tmp_path, content)
    found = quietly(tmp_path, content, **advice(question.value)[0])
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_other_advice_gives_what_it_says(tmp_path):
    for name, shape in (("a daily rate", 4), ("prices beside other returns", 1), ("bids and asks", 8)):
        with pytest.raises(ValueError, match="pass --") as question:
            load(tmp_path, ASKED[name][0])
        assert quietly(tmp_path, ASKED[name][0], **advice(question.value)[-1]).shape[1] == shape
    with pytest.raises(ValueError, match="there is no 'nope' to exclude"):
        load(tmp_path, PRICES.to_csv(), exclude="nope")


def test_columns_that_need_no_question(tmp_path):
    derived = PRICES[["AAA"]].assign(simple=100 * EXPECTED["AAA"], log=np.log1p(EXPECTED["AAA"]))
    assert_returns(load(tmp_path, derived.to_csv()), ONE)
    factors = (100 * RETURNS).assign(RF=0.021)
    assert_returns(load(tmp_path, factors.to_csv()), factors / 100)
    stamps = pd.concat([PRICES[["AAA"]], PRICES[["BBB"]].set_axis(PRICES.index + pd.Timedelta(hours=5))]).sort_index()
    assert_returns(load(tmp_path, stamps.to_csv()), EXPECTED[["AAA", "BBB"]])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo", "Asia/Kolkata"])
def test_midnight_written_in_utc(zone, tmp_path):
    content = PRICES.tz_localize(zone).tz_convert("UTC").to_csv()
    with pytest.warns(DataWarning, match="a day early") as caught:
        load(tmp_path, content)
    for options in (advice(caught[0].message)[0], {"timezone": zone}):
        assert_returns(load(tmp_path, content, **options), EXPECTED)


def reported_layouts():
    """Files in the layouts of public bug reports, each with the returns that it holds."""
    close, moves, candles = PRICES["AAA"], EXPECTED[["AAA"]], bars(PRICES["AAA"]).round(6)
    change = (100 * close.pct_change()).fillna(0).round(2)
    quotes = [
        (candles.iloc[:, :4] + spread).set_axis([side + field for field in ("Open", "High", "Low", "Close")], axis=1)
        for side, spread in (("Bid", 0), ("Ask", 0.01))
    ]
    long = pd.concat({"Opnprc": PRICES * 0.999, "Clsprc": PRICES}, axis=1).rename(
        columns={"AAA": "600901", "BBB": "600902", "CCC": "600903"}
    )
    long = long.stack().rename_axis(["Trddt", "Stkcd"]).swaplevel().sort_index()
    chinese = candles[list("ochlv")].set_axis(["开盘", "收盘", "最高", "最低", "成交量"], axis=1).assign(涨跌幅=change)
    portuguese = candles[list("cohl")].set_axis(["Último", "Abertura", "Máxima", "Mínima"], axis=1)
    portuguese["Var%"] = [f"{value:.2f}%".replace(".", ",") for value in change]
    factors = (100 * RETURNS).round(2).set_axis(["Mkt-RF", "SMB", "HML"], axis=1).assign(RF=0.021)
    both = {"idx_close": close, "idx_ret_simples": close.pct_change(), "idx_ret_log": np.log(close).diff()}
    stamped = pd.concat([close.to_frame(), PRICES[["BBB"]].shift(5, freq="h")]).sort_index()
    return {
        "a daily rate among prices": (PRICES.assign(CDI_diario=0.0004).to_csv(), EXPECTED),
        "bid and ask": (pd.concat(quotes, axis=1).shift(22, freq="h").to_csv(index_label=""), moves),
        "metatrader": (
            candles.set_index(pd.Index(["00:00"] * 41), append=True).to_csv(header=False, date_format="%Y.%m.%d"),
            moves,
        ),
        "csmar": (long.to_csv(quoting=1), EXPECTED),
        "akshare": (chinese.to_csv(index_label="日期"), moves),
        "investing.com": (
            portuguese[::-1].to_csv(index_label="Data", decimal=",", date_format="%d.%m.%Y", quoting=1),
            moves,
        ),
        "a close and its returns": (pd.DataFrame(both).to_csv(), moves),
        "factors and the riskless rate": (factors.to_csv(date_format="%Y%m%d"), factors / 100),
        "two timestamps a day": (stamped.to_csv(), EXPECTED[["AAA", "BBB"]]),
    }


@pytest.mark.parametrize("name", reported_layouts())
def test_the_reported_layouts(name, tmp_path):
    content, expected = reported_layouts()[name]
    try:
        found = quietly(tmp_path, content)
    except ValueError as question:
        assert name in ("a daily rate among prices", "bid and ask")
        found = quietly(tmp_path, content, **advice(question)[0])
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "_FIRST_CHARACTERS", 1000)
    monkeypatch.setattr(text, "_CHUNK_CHARACTERS", 1777)
    monkeypatch.setattr(sample, "_ROWS", 400)
    returns = synthetic_returns(9, 120).round(6).set_axis([str(10001 + i) for i in range(9)], axis=1)
    table = returns.melt(ignore_index=False, var_name="PERMNO", value_name="RET").assign(COMNAM='A, "B" É')
    return returns, table.to_csv(date_format="%Y%m%d").splitlines()


@pytest.mark.parametrize("end, encoding", [("\n", "utf-8"), ("\r\n", "utf-16"), ("\r", "utf-8"), ("\r\r\n", "utf-8")])
def test_a_file_of_many_blocks(small_blocks, end, encoding, tmp_path):
    returns, lines = small_blocks
    lines[700:700] = ["", lines[0]]
    assert_returns(load(tmp_path, end.join(lines).encode(encoding)), returns)


@pytest.mark.parametrize(
    "row, message",
    [
        ("20090601,10009,0.01x,N", "line 1001, column 3: '0.01x' is not a number"),
        ("20091301,10009,0.01,N", "line 1001: '20091301' is not a date"),
        ("20100104,10009,0,01,N", "line 1001 has 5 cells"),
        ("20100104,,0.01,N", "line 1001 names no asset"),
        (",10009,0.01,N", "line 1001 has values but no date"),
        ("20090102,10001,0.5,N", "line 1001 repeats 2009-01-02 with another value for 10001"),
        ("20100104,10009,1%,N", "percent sign"),
    ],
)
def test_an_odd_row_far_down_names_its_line(small_blocks, row, message, tmp_path):
    lines = small_blocks[1]
    with pytest.raises(ValueError, match=message):
        load(tmp_path, "\r\n".join([*lines[:1000], row, *lines[1000:]]))


def test_a_large_file_shows_its_progress(cli, monkeypatch):
    monkeypatch.setattr("layerbench.cli.data._SHOWN_BYTES", 100)
    PRICES.to_csv("p.csv")
    code, out, err = cli("data show p.csv")
    assert code == 0 and "MB of p.csv" in err and "periods in a year: 252" in out


def test_reading_data_does_not_load_pytorch():
    program = "import sys, layerbench.cli.data; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("encoding, name", [("utf-8", "Nestlé"), ("cp1252", "Nestl\\xe9")])
def test_a_name_beyond_the_sample_that_tells_the_encoding_is_not_lost(monkeypatch, encoding, name, tmp_path):
    monkeypatch.setattr(text, "_SAMPLE_BYTES", 40)
    rows = [f"2024-01-0{day},{asset},{10 + day}" for asset in ("AAA", "Nestlé") for day in (2, 3, 4)]
    content = "\n".join(["date,ticker,close", *rows]).encode(encoding)
    assert load(tmp_path, content).columns.tolist() == ["AAA", name]
