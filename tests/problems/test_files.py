import bz2
import contextlib
import gzip
import inspect
import io
import lzma
import sys
import types
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from layerbench.problems import DataWarning, load_market_caps, load_returns
from layerbench.problems.market import blocks, sheets

pytestmark = pytest.mark.filterwarnings("error::layerbench.problems.DataWarning")

DATES = pd.to_datetime(["2024-03-11", "2024-03-12", "2024-03-13", "2024-03-14"])
PRICES = pd.DataFrame({"AAA": [1000.5, 1010.25, 990.75, 1001.5], "LOW": [20.5, 20.25, 21.5, 21.25]}, DATES)
PRICES.index.name = "Date"
RETURNS = PRICES.pct_change().iloc[1:]
CLEAN = PRICES.to_csv()
LONG = PRICES.rename_axis(columns="Ticker").stack().rename("Close").reset_index()
FIELDS = pd.concat(
    {"Close": PRICES + 5, "Adj Close": PRICES, "Volume": PRICES * 0 + 7}, axis=1, names=["Price", "Ticker"]
)


def load(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_returns(path, **options)


def assert_returns(found, expected=RETURNS):
    assert list(found.columns) == list(expected.columns) and list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def written_by(method, **options):
    buffer = io.BytesIO()
    method(buffer, **options)
    return buffer.getvalue()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def german(value):
    return f"{value:,.2f} €".translate(str.maketrans(",.", ".,"))


SAME_RETURNS = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"separator {mark!r}": PRICES.to_csv(sep=mark) for mark in ";\t| "},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,,,\n")},
    **{
        spelling: PRICES.to_csv(date_format=spelling)
        for spelling in (
            "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%b %d, %Y", "%d-%b-%y", "%d%b%Y", "%A, %B %d, %Y",
            "%Y-%m-%d 23:00:00-05:00",
        )
    },
    "german": PRICES.map(german).to_csv(sep=";"),
    "dollars": PRICES.map("${:,.2f}".format).to_csv(),
    "newest first": PRICES[::-1].to_csv(),
    "titles": "My prices\nExported,2024-03-15\n\n" + CLEAN.replace("Date", "DATE") + "\nSource: a vendor\n",
    "row numbers": PRICES.reset_index().to_csv(),
    "date last": PRICES.reset_index()[["AAA", "LOW", "Date"]].to_csv(index=False),
    "day numbers": PRICES.set_axis(pd.Index(range(45362, 45366), name="Date")).to_csv(),
    "repeated headings": PRICES[:2].to_csv() + PRICES[2:].to_csv(),
    "long": LONG.assign(Volume=5).to_csv(index=False),
    "long in mixed case": LONG.to_csv(index=False).replace("12,AAA", "12,aaa"),
    "units row": CLEAN.replace("LOW\n", "LOW\n,USD,USD\n"),
    "fields by asset, with an empty column": FIELDS.to_csv().replace("\n", ",\n"),
    "fields by asset": FIELDS.to_csv(),
    "assets by field": FIELDS.swaplevel(axis=1).sort_index(axis=1).to_csv(),
    "joined headings": FIELDS.set_axis([f"{asset}.{field}" for field, asset in FIELDS], axis=1).to_csv(),
    "fractions": RETURNS.to_csv(),
    "percent": (100 * RETURNS).to_csv(),
    "percent signs": (100 * RETURNS).map("{!r}%".format).to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(prices=CLEAN),
    "excel": written_by(PRICES.to_excel, startrow=2, startcol=1),
    "excel with merged headings": written_by(FIELDS.to_excel),
    "parquet": written_by(PRICES.to_parquet),
    "long parquet": written_by(LONG.to_parquet),
    "parquet of fields": written_by(FIELDS.to_parquet),
}  # fmt: skip


@pytest.mark.parametrize("name", SAME_RETURNS)
def test_every_form_gives_the_same_returns(tmp_path, name):
    assert_returns(load(tmp_path, SAME_RETURNS[name]))


def test_a_folder_of_tickers_prefers_the_adjusted_close(tmp_path):
    for ticker in PRICES:
        FIELDS.xs(ticker, axis=1, level=1).to_csv(tmp_path / f"{ticker}.csv")
    assert_returns(load_returns(tmp_path))
    assert_returns(load_returns(tmp_path, column="close"), (PRICES + 5).pct_change().iloc[1:])


def test_a_crsp_table(tmp_path):
    rows = ["10001,20240311,-5.5,C", "10001,20240312,5.6,0.01", "10001,20240313,5.5,-0.02"]
    rows += ["93436,20240311,9,0.03", "93436,20240312,9,-99", "93436,20240313,9,0.005"]
    with pytest.warns(DataWarning):
        found = load(tmp_path, "\n".join(["PERMNO,date,PRC,RET", *rows]))
    assert_returns(found, pd.DataFrame({"10001": [np.nan, 0.01, -0.02], "93436": [0.03, np.nan, 0.005]}, DATES[:3]))


@pytest.mark.parametrize(
    "content, flag, options, first",
    [
        ("Date,A\n01/02/2024,10\n01/03/2024,11\n", "--date-order", {"date_order": "dmy"}, 0.1),
        ("Date,A\n2024-01-02,1.01\n2024-01-03,0.99\n", "--values", {"values": "prices"}, -0.02 / 1.01),
        ("Date,A\n2024-01-02,0.1\n2024-01-03,-0.12\n", "--units", {"units": "percent"}, 0.001),
        ("Date;A\n2024-01-02;2.000\n2024-01-03;2.200\n", "--decimal", {"decimal": ","}, 0.1),
        ("Date,Open,High\n2024-01-02,10,12\n2024-01-03,11,12\n", "--column", {"column": "open"}, 0.1),
        (
            "Log returns\nDate,A\n2024-01-02,0.01\n2024-01-03,-0.01\n",
            "--values",
            {"values": "log-returns"},
            np.expm1(0.01),
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(tmp_path, content, flag, options, first):
    with pytest.raises(ValueError, match=flag):
        load(tmp_path, content)
    assert load(tmp_path, content, **options).iloc[0, 0] == pytest.approx(first)


@pytest.mark.parametrize(
    "old, new, warning, missing",
    [
        ("1010.25", "N/A", "with gaps", [0]),
        ("1010.25", "0", "non-positive", [0]),
        ("1010.25", "-99.99", "missing-value codes", [0]),
        ("1000.5", "", "listed late", [0]),
        ("1001.5", "null", "ending early", [2]),
    ],
)
def test_bad_values_are_reported_and_never_filled(tmp_path, old, new, warning, missing):
    expected = RETURNS.copy()
    expected.iloc[missing, 0] = np.nan
    if old == "1010.25":  # the next return has the whole move
        expected.iloc[1, 0] = 990.75 / 1000.5 - 1
    with pytest.warns(DataWarning) as caught:
        assert_returns(load(tmp_path, CLEAN.replace(old, new)), expected)
    assert any(warning in str(each.message) for each in caught)


def test_duplicate_dates(tmp_path):
    with pytest.warns(DataWarning, match="duplicate dates at line 6"):
        assert_returns(load(tmp_path, CLEAN + CLEAN.splitlines()[2]))
    with pytest.raises(ValueError, match=r"line 6 repeats 2024-03-14 .* --duplicates"):
        load(tmp_path, CLEAN + "2024-03-14,999,21")
    with pytest.warns(DataWarning, match="kept the last"):
        assert load(tmp_path, CLEAN + "2024-03-14,999,21.5", duplicates="last").iloc[-1, 1] == 0


def test_a_second_table_and_a_legacy_encoding_are_reported(tmp_path):
    two = f"First\n{(100 * RETURNS).to_csv()}\nSecond\n{(200 * RETURNS).to_csv()}"
    with pytest.warns(DataWarning, match=r"first of 2 tables \(First\)"):
        assert_returns(load(tmp_path, two))
    assert_returns(load(tmp_path, two, table=2), 2 * RETURNS)
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert load(tmp_path, CLEAN.replace("AAA", "Nestlé").encode("cp1252")).columns[0] == "Nestlé"


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "found no table"),
        (CLEAN.replace("20.25", "twenty"), "line 3, column 3: 'twenty' is not a number"),
        (CLEAN.replace("2024-03-12", "2024-13-12"), "line 3: '2024-13-12' is not a date"),
        (CLEAN.replace("2024-03-12", ""), "line 3 has values but no date"),
        (CLEAN.replace("20.25", "20,25"), "line 3 has 4 cells"),
        (LONG.to_csv(index=False).replace("12,AAA", "12,#N/A"), "line 4 names no asset"),
        ("PERMNO,date\n10001,2024-03-11\n", "no column of values"),
        (CLEAN.replace("LOW", "AAA"), "more than one column"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged"),
        (zipped(a=CLEAN, b=CLEAN), "holds 2 files"),
        (bytes(range(256)), "not a text"),
        (b"PAR1 and nothing", "data.csv"),
    ],
)
@pytest.mark.filterwarnings("ignore::layerbench.problems.DataWarning")
def test_a_broken_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


@pytest.mark.parametrize(
    "limit, name",
    [("MAX_FILE_BYTES", "clean"), ("MAX_CELLS", "clean"), ("MAX_CELLS", "parquet")]
    + [("MAX_UNPACKED_BYTES", name) for name in ("gzip", "zip", "excel", "parquet")],
)
def test_size_limits(tmp_path, monkeypatch, limit, name):
    monkeypatch.setattr(blocks if limit == "MAX_CELLS" else sheets, limit, 5)
    with pytest.raises(ValueError, match="limit"):
        load(tmp_path, SAME_RETURNS[name])


def test_market_caps_stay_levels(tmp_path):
    LONG.rename(columns={"Close": "Market Cap"}).to_csv(tmp_path / "caps.csv", index=False)
    assert_returns(load_market_caps(tmp_path / "caps.csv"), PRICES)


def test_data_show(cli):
    Path("p.csv").write_text(FIELDS.to_csv())
    code, out, _ = cli("data show p.csv")
    assert code == 0 and "using 'Adj Close'" in out and "3 dates from 2024-03-12 to 2024-03-14, 2 assets" in out


def test_fetch(cli, monkeypatch):
    """yfinance.download returns (Price, Ticker) columns, and NaN for a ticker that failed."""
    asked = {}

    def download(tickers, **options):
        asked.update(options)
        closes = PRICES.reindex(columns=sorted(tickers))
        return pd.concat({"Close": closes, "Open": closes + 1}, axis=1, names=["Price", "Ticker"])

    monkeypatch.setitem(sys.modules, "yfinance", types.SimpleNamespace(download=download))
    assert "no prices for NOPE" in cli("data fetch AAA,nope")[2] and not Path("prices.csv").exists()
    assert cli("data fetch low aaa --end 2024-03-14")[0] == 0
    assert asked["end"] == "2024-03-15" and asked["auto_adjust"]
    assert_returns(load_returns("prices.csv"), RETURNS[["LOW", "AAA"]])
    assert "exists" in cli("data fetch AAA")[2]
    assert cli("data fetch AAA --unadjusted --out raw.csv")[0] == 0 and not asked["auto_adjust"]
    monkeypatch.delitem(sys.modules, "yfinance")
    assert set(asked) <= set(inspect.signature(pytest.importorskip("yfinance").download).parameters)


@pytest.mark.parametrize(
    "name, shape, date, value",
    [
        ("yahoo_MUB", (250, 1), "2022-10-21", 99.514992 / 99.817078 - 1),
        ("yfinance_multi", (299, 5), "2024-01-03", 182.18772888183594 / 183.56216430664062 - 1),
        ("stooq_spy_us_d", (299, 1), "2024-03-18", 506.416 / 503.424 - 1),
        ("nasdaq_HistoricalQuotes", (299, 1), "2020-06-02", 323.34 / 321.85 - 1),
        ("investing_sp500", (21, 1), "2025-02-27", 5861.57 / 5956.06 - 1),
        ("ariva_wkn_716460_historic", (294, 1), "2021-05-14", 114.04 / 112.16 - 1),
        ("french_5_industry_daily", (145, 5), "2024-06-07", -0.0059),
    ],
)
def test_real_exports(shared, name, shape, date, value):
    with pytest.warns(DataWarning, match="first of 2 tables") if "french" in name else contextlib.nullcontext():
        returns = load_returns(shared / "data" / "exports" / f"{name}.csv")
    assert returns.shape == shape and returns.index.is_monotonic_increasing
    assert returns.loc[date].iloc[0] == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_compression_is_told_from_the_content_and_not_the_name(tmp_path, pack):
    (tmp_path / "data.csv.gz").write_bytes(pack(CLEAN.encode()))
    assert_returns(load_returns(tmp_path / "data.csv.gz"))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_damage_inside_a_compressed_file_is_named(tmp_path, pack):
    packed = pack(CLEAN.encode())
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path, packed[:14] + b"\xff" * 9 + packed[23:])


def test_an_encoding_that_is_given_is_used_and_checked(tmp_path):
    content = CLEAN.replace("AAA", "Газпром").encode("cp1251")
    assert load(tmp_path, content, encoding="cp1251").columns[0] == "Газпром"
    for encoding, message in (("utf-8", "not valid utf-8"), ("klingon", "unknown encoding")):
        with pytest.raises(ValueError, match=message):
            load(tmp_path, content, encoding=encoding)
