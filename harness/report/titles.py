"""A problem and its conditions in words, for the title of a panel or a table."""

from collections.abc import Sequence
from typing import Any

from ..plan.families import default_sizes
from ..store.table import Row

FAMILY_TITLES = {
    "portfolio": "Portfolio",
    "random-qp": "Random QP",
    "projection": "Projection onto a simplex",
    "mpc": "Model predictive control",
    "socp": "Second-order cone program",
    "sudoku": "Sudoku",
    "transport": "Entropic transport",
    "correlation": "Nearest correlation matrix",
    "risk-budget": "Risk budgeting",
    "trading": "Trading with market impact",
    "denoise": "Image denoising",
    "dispatch": "Economic dispatch",
    "matching": "Bipartite matching",
    "logistic": "Logistic regression",
    "robust-fit": "Robust regression",
    "risk-cap": "Portfolio with a risk cap",
    "max-cut": "Relaxed maximum cut",
    "shortest-path": "Shortest path",
    "optnet-qp": "OptNet's dense QP",
    "cvxpylayers-sparse": "cvxpylayers' sparse QP",
    "bpqp-qp": "BPQP's QP",
    "bpqp-lp": "BPQP's linear program",
    "bpqp-socp": "BPQP's cone program",
    "scqpth-qp": "SCQPTH's QP",
    "dqp-dense": "dQP's dense QP",
    "dqp-sparse": "dQP's sparse QP",
    "dqp-simplex": "dQP's projection onto a simplex",
}
_PHRASES = {
    "n_assets": "{} assets",
    "windows": "batch of {}",
    "tol": "tolerance {}",
    "turnover": "{} costs",
    "forecasts": "{} forecasts",
    "data": "on {}",
    "dtype": "{}",
    "hardware": "{}",
}
_VALUES = {"smooth_l1": "smooth L1", "l1": "L1", "synthetic": "a synthetic market", "cpu": "CPU", "cuda": "GPU"}
_AXES = {"horizon": "horizon H", "n_assets": "assets N", "windows": "batch size", "tol": "tolerance"}


def name_of_axis(setting: str) -> str:
    return _AXES.get(setting, setting.replace("_", " "))


def phrase(name: str, value: Any) -> str:
    words = name.replace("_", " ")
    if value is True:
        return words
    if value is None or value is False:
        return f"no {words}"
    text = _VALUES.get(value, value) if isinstance(value, str) else f"{value:,g}"
    if name == "device":
        return text
    if name in _PHRASES:
        return _PHRASES[name].format(text)
    is_a_count = name.endswith("s") and not isinstance(value, str) and float(value).is_integer()
    return f"{text} {words.removesuffix('s') if value == 1 else words}" if is_a_count else f"{words} {text}"


def title_of(row: Row, conditions: Sequence[str] = ()) -> str:
    """The family, its counts, any other size that is not at its default, and these conditions."""
    problem: str = row["problem"]
    defaults = default_sizes(problem)
    parts = [FAMILY_TITLES.get(problem, problem)]
    for name, value in dict(row["sizes"]).items():
        is_a_count = type(value) is int and value > 0
        if is_a_count or name not in defaults or value != defaults[name]:
            parts.append(phrase(name, value))
    for name in conditions:
        if name != "data" or row[name] not in ("generated", problem):
            parts.append(phrase(name, row[name]))
    return ", ".join(parts)
