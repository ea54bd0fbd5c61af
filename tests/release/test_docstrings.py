"""Each public name has a docstring that names its arguments, and an example that runs."""

import doctest
import inspect
import re
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import surface
import torch

from layerbench.layers import make_layer
from layerbench.layers.registry import BUILT_IN, find_factory

PUBLIC = surface.public_names()
IMPORTED = {"cp": cp, "np": np, "pd": pd, "torch": torch, "warnings": warnings, "Path": Path}
IMPORTED |= {value.__name__: value for value in PUBLIC.values()}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), dict(IMPORTED), name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def described(value):
    """The names before a colon, at the start of a line."""
    return {name for names in re.findall(r"^ +([\w, ]+):", inspect.getdoc(value), re.M) for name in names.split(", ")}


@pytest.mark.parametrize("name", surface.signatures())
def test_every_argument_is_described(name):
    value = PUBLIC[name]
    assert set(inspect.signature(value).parameters) <= described(value)
    assert inspect.isclass(value) or "Returns:" in value.__doc__


def test_make_layer_lists_the_options_of_every_built_in_layer():
    options = {option for name in BUILT_IN for option in inspect.signature(find_factory(name)).parameters}
    assert options <= described(make_layer)
