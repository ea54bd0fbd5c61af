"""One heading decides nothing about the other columns, and no column gets another's dates."""

import numpy as np
import pandas as pd
import pytest
from test_files import assert_returns, load
from test_tables import EXPECTED, PRICES, advice, bars, quietly

from layerbench.problems import DataWarning, synthetic_returns
from layerbench.problems.market import blocks

ONE = EXPECTED[["AAA"]].set_axis(["data"], axis=1)
CLOSE = PRICES["AAA"]


@pytest.mark.parametrize(
    "names",
    [
        "HD,LOW,NAV",
        "Value,Low Vol,Dividend",
        "Large Cap,Small Cap,Small Value",
        "AAA Close,BBB Price,CCC Last",
        "OPEN,CAP,X",
    ],
)
@pytest.mark.filterwarnings("error")
def test_assets_with_the_names_of_fields(names, tmp_path):
    assert_returns(
        load(tmp_path, PRICES.set_axis(names.split(","), axis=1).to_csv()), EXPECTED.set_axis(names.split(","), axis=1)
    )


@pytest.mark.parametrize("rows", [12, 200])
def test_a_futures_curve_and_a_rebased_universe(rows, tmp_path):
    universe = 100 * (1 + synthetic_returns(12, rows)).cumprod()
    curve = pd.DataFrame({f"CL{k}": universe.iloc[:, 0] + 0.4 * k for k in range(4)})
    for table in (universe, curve):
        assert_returns(load(tmp_path, table.to_csv()), table.pct_change().iloc[1:])


ONE_ASSET = {
    "total return": pd.DataFrame({"PX_LAST": PRICES["BBB"], "TOT_RETURN_INDEX_NET_DVDS": CLOSE}),
    "flat bars": pd.DataFrame(dict.fromkeys("wxyz", CLOSE)),
    "indicators": pd.DataFrame({"Close": CLOSE, "MA5": CLOSE.rolling(5).mean(), "flow": 1e9 * EXPECTED["BBB"]}),
    "a fund": pd.DataFrame({"NAV": CLOSE, "Dividend": 0.0}),
    "an expiry": pd.DataFrame({"Close": CLOSE, "Settles": CLOSE.index.shift(2, "D"), "Volume": bars(CLOSE)["v"]}),
}


@pytest.mark.parametrize("name", ONE_ASSET)
def test_one_assets_fields(name, tmp_path):
    assert_returns(quietly(tmp_path, ONE_ASSET[name].to_csv()), ONE)


RATES = {"Rate, 3 months": PRICES["AAA"] / 5, "Rate, 10 years": PRICES["BBB"] / 20}
ASKED = {  # the right result for each option that the message advises, in order
    "a close among assets": (PRICES.rename(columns={"AAA": "Close"}), [ONE, EXPECTED]),
    "a stock called SUM": (PRICES.rename(columns={"CCC": "SUM"}), [EXPECTED.iloc[:, :2], EXPECTED]),
    "one heading in percent": (PRICES.rename(columns={"CCC": "Margin (%)"}), [EXPECTED.iloc[:, :2], EXPECTED]),
    "one column in percent": (PRICES.assign(CCC=PRICES["CCC"].map("{}%".format)), [EXPECTED.iloc[:, :2], EXPECTED]),
    "names with commas": (PRICES.assign(**RATES), [EXPECTED, EXPECTED[["AAA", "BBB", "CCC", "AAA", "BBB"]]]),
    "levels": (pd.DataFrame({"Close": PRICES["BBB"], "Total Return": CLOSE}), [ONE]),
}


@pytest.mark.parametrize("name", ASKED)
def test_every_advice_gives_its_reading(name, tmp_path):
    table, readings = ASKED[name]
    with pytest.raises(ValueError, match="pass --") as question:
        load(tmp_path, table.to_csv())
    for options, expected in zip(advice(question.value), readings, strict=True):
        np.testing.assert_allclose(quietly(tmp_path, table.to_csv(), **options), expected, atol=1e-9)


def test_annual_returns_may_be_fractions(tmp_path):
    content = "Date,A\n2021-12-31,1.45\n2022-12-31,-0.55\n2023-12-31,0.62\n"
    with pytest.raises(ValueError, match="--units fraction or percent"):
        load(tmp_path, content)
    assert quietly(tmp_path, content, units="fraction")["A"].tolist() == [1.45, -0.55, 0.62]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y%m%d"])
@pytest.mark.parametrize(
    "head", ["Date,AAA,Date,BBB", "AAA,,BBB,\nDate,PX_LAST,Date,PX_LAST", "AAA day,AAA,BBB day,BBB"]
)
def test_a_date_column_for_each_asset(head, spelling, tmp_path):
    series = [PRICES["AAA"].iloc[:30], PRICES["BBB"].iloc[3:]]
    parts = [one.set_axis(one.index.strftime(spelling)).reset_index() for one in series]
    found = quietly(tmp_path, head + "\n" + pd.concat(parts, axis=1).to_csv(header=False, index=False))
    assert_returns(found, pd.concat([one.pct_change() for one in series], axis=1, sort=True).iloc[1:])


def test_monthly_factors_above_annual_ones(tmp_path):
    months = "".join(f"2022{month:02},  {3.9 * (-1) ** month:.2f},   0.21\n" for month in range(1, 13))
    years = "  2021,  -9.5,  2.4\n  2022,  12.5,  2.5\n"
    content = f"A title\n\n,Mkt-RF,RF\n{months}\n Annual Factors: January-December\n,Mkt-RF,RF\n{years}"
    with pytest.warns(DataWarning) as caught:
        found = load(tmp_path, content)
    assert found.loc["2022-02-28"].tolist() == pytest.approx([0.039, 0.0021]) and "first of 2" in str(caught[0].message)
    assert quietly(tmp_path, content, table=2).loc["2022-12-31", "Mkt-RF"] == 0.125


@pytest.mark.parametrize(
    "content, warning",
    [(PRICES.to_csv() + "SUM 2024,1,2,3\n", "left out: SUM 2024"), (PRICES.to_csv().replace("CCC", "CCC,DDD"), "DDD")],
)
def test_what_is_left_out_is_named(content, warning, tmp_path):
    with pytest.warns(DataWarning, match=warning):
        assert_returns(load(tmp_path, content), EXPECTED)


def test_too_many_columns(tmp_path):
    with pytest.raises(ValueError, match=r"line 43 has .* over the limit"):
        load(tmp_path, PRICES.to_csv() + "2024-03-13" + ",1.5" * blocks.MAX_COLUMNS)


def test_a_column_of_values_that_is_empty_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"every value is missing.*using 'Close'"):
        load(tmp_path, "Date,Open,Close\n2024-01-02,10.5,\n2024-01-03,10.6,\n")
