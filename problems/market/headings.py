"""What column headings mean."""

import re

DATES = frozenset(
    (
        "date dates datum day time timestamp datetime tradedate caldt dlycaldt datadate fecha data trddt 日期 "
        "交易日期 日付 дата"
    ).split()
)

# Both in order of preference.
IDENTIFIERS = (
    "permno ticker tickers symbol tic asset assetid isin cusip gvkey ric security instrument stock code id "
    "stkcd tscode 股票代码 代码 name"
).split()
_PREFERRED = (
    (
        "prices",
        "adjclose adjustedclose closeadj adjusted adjcloseprice adjustedcloseprice adjprice adjustedprice",
    ),
    ("returns", "ret dlyret return returns dailyreturn totalreturn retx rendite"),
    ("log-returns", "logret logreturn logreturns"),
    (
        "prices",
        "close closelast closeprice closingprice schlusskurs schluss last lastprice pxlast zamkniecie "
        "clsprc 收盘 收盘价 終値 종가 закрытие fechamento chiusura",
    ),
    ("prices", "cierre último ultimo dernier clôture zuletzt price prices prc dlyprc prccd kurs nav"),
    ("prices", "marketcap mktcap mcap dlycap cap"),
    (None, "value values wert"),
)
VALUES: dict[str, str | None] = {name: kind for kind, names in _PREFERRED for name in names.split()}

FIELDS = frozenset(VALUES) | frozenset(
    """open high low volume vol change changepercent dividends dividend stocksplits splits capitalgains openint
    erster hoch tief stuecke stücke volumen eröffnung otwarcie najwyzszy najnizszy wolumen vwap turnover
    adjopen adjhigh adjlow adjvolume currency bid ask shrout trades""".split()
)


def normal(heading: str) -> str:
    """A heading's letters alone, in lower case and without a unit in brackets."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W\d_]", "", heading.lower())


def mentions_close(heading: str) -> bool:
    return "clos" in heading.lower() or normal(heading) in VALUES


def names_a_rate(heading: str) -> bool:
    """In words, or by a ticker that Yahoo or FRED gives to a yield."""
    words = r"rate|yield|tbill|libor|sofr|euribor|sonia|selic|zins|taux|juros|fedfunds|dgs\d+\w*|dtb\d+\w*"
    is_a_fund = re.search(r"(?i)fund\b|etf|index|bond|exchange|high.yield", heading)
    return not is_a_fund and bool(re.search(rf"(?i)(?<![a-z])({words})(?![a-z])|^\^(IRX|FVX|TNX|TYX)$", heading))


def best_value_field(fields: list[str], wanted: str | None) -> str | None:
    """The field that the user asked for, or else the most preferred of `fields`. All are in normal form."""
    return next((field for field in ([normal(wanted)] if wanted else VALUES) if field in fields), None)


def split_field_and_asset(heading: str) -> tuple[str, str] | None:
    """("adjclose", "AAPL") from headings like "AAPL.Adj Close" or "Adj Close_AAPL"."""
    cuts = [(heading[: found.start()], heading[found.end() :]) for found in re.finditer(r"[._ :]+", heading)]
    pairs = [(normal(field), asset) for cut in cuts for field, asset in (cut, cut[::-1])]
    return max((pair for pair in pairs if pair[0] in FIELDS and pair[1]), key=lambda pair: len(pair[0]), default=None)
