"""`layerbench data`, and the reading of --data for the other commands."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import pandas as pd

from ..problems.market.fetch import fetch_prices
from ..problems.market.load import read_market
from ..problems.market.options import ReadOptions
from ..problems.storage import write_csv
from .terminal import print_table


def read_options(arguments: Namespace) -> dict[str, Any]:
    return {field.name: getattr(arguments, field.name) for field in fields(ReadOptions)}


def show(arguments: Namespace) -> None:
    data = read_market(arguments.file, ReadOptions(**read_options(arguments)))
    returns, dates = data.returns, pd.DatetimeIndex(data.returns.index).strftime("%Y-%m-%d")
    print(*data.notes.facts, sep="\n")
    print(f"returns: {returns.shape[0]} dates from {dates[0]} to {dates[-1]}, {returns.shape[1]} assets")
    for warning in data.notes.warnings:
        print(f"warning: {warning}")
    columns = {
        "returns": returns.count(),
        "mean": returns.mean(),
        "std": returns.std(),
        "min": returns.min(),
        "max": returns.max(),
    }
    print_table(pd.DataFrame(columns).rename_axis("asset").reset_index())


def fetch(arguments: Namespace) -> None:
    if arguments.out.exists():
        raise ValueError(f"{arguments.out} exists; move it, or choose another --out")
    prices = fetch_prices([ticker for group in arguments.tickers for ticker in group], arguments.start, arguments.end)
    write_csv(arguments.out, prices.reset_index(), digits=10)
    print(f"wrote {len(prices)} dates of {', '.join(prices.columns)} to {arguments.out}")
