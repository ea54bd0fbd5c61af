"""What column headings mean."""

import re

Names = dict[int, str]  # column -> heading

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
_ADJUSTED = (
    "adjclose adjustedclose closeadj adjusted adjcloseprice adjustedcloseprice adjprice adjustedprice totalreturnindex"
)
_CLOSES = (
    "close closelast closeprice closingprice schlusskurs schluss last lastprice pxlast zamkniecie "
    "clsprc 收盘 收盘价 終値 종가 закрытие fechamento chiusura"
)
_PREFERRED = (
    ("prices", _ADJUSTED),
    ("returns", "ret dlyret return returns dailyreturn totalreturn retx rendite"),
    ("log-returns", "logret logreturn logreturns"),
    ("prices", _CLOSES),
    ("prices", "cierre último ultimo dernier clôture zuletzt price prices prc dlyprc prccd kurs nav"),
    ("prices", "marketcap mktcap mcap dlycap cap"),
    (None, "value values wert"),
)
VALUES: dict[str, str | None] = {name: kind for kind, names in _PREFERRED for name in names.split()}

FIELDS = frozenset(VALUES) | frozenset(
    """open high low volume vol change changepercent dividends dividend stocksplits splits capitalgains openint
    erster hoch tief stuecke stücke volumen eröffnung otwarcie najwyzszy najnizszy wolumen vwap turnover
    adjopen adjhigh adjlow adjvolume currency bid ask shrout trades pxopen pxhigh pxlow pxvolume""".split()
)
CLOSES = frozenset(f"{_ADJUSTED} {_CLOSES}".split()) - {"last"}
# These are also tickers, or the names of styles and factors.
NAME_LIKE = frozenset("open high low vol nav cap value dividend dividends change bid ask last currency".split())


def normal(heading: str) -> str:
    """A heading's letters alone, in lower case and without a unit in brackets."""
    letters = re.sub(r"\(.*?\)|\[.*?\]|[\W\d_]", "", heading.lower())
    total_return = r"(gross|net)?(tot(al)?ret(urn)?s?|tr|return)(index|idx|level|price)(gross|net)?(dvds)?"
    return "totalreturnindex" if re.fullmatch(total_return, letters) else letters


def says_percent(text: str) -> bool:
    return bool(re.search(r"(?i)[(\[]%[)\]]|\bin (%|percent)", text))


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
    gaps = () if normal(heading) in FIELDS else re.finditer(r"[._ :]+", heading)
    cuts = [(heading[: found.start()], heading[found.end() :]) for found in gaps]
    pairs = [(normal(field), asset) for cut in cuts for field, asset in (cut, cut[::-1])]
    return max((pair for pair in pairs if pair[0] in FIELDS and pair[1]), key=lambda pair: len(pair[0]), default=None)
