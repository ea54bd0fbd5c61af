"""IPMO, the learning system of Linghu, Liu and Deng: predictors, training through a layer, and the backtest."""

from .backtest import run_backtest
from .config import BacktestConfig
from .metrics import performance, select_by_paper_rule, welch_test
from .predictors import CnnLstm, RLinear
from .result import BacktestResult
from .training import Batch, Trainer, decision_loss

__all__ = [
    "BacktestConfig",
    "BacktestResult",
    "Batch",
    "CnnLstm",
    "RLinear",
    "Trainer",
    "decision_loss",
    "performance",
    "run_backtest",
    "select_by_paper_rule",
    "welch_test",
]
