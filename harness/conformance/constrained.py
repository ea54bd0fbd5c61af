"""Checks on portfolios beyond the paper's: other bounds and budgets, costs that take gradients, and factors."""

import math

import torch

from .subject import Case, Subject, require


def with_learnt_costs(case: Case) -> Case:
    members, n = case.holdings.shape
    penalties = 1e-3 * torch.linspace(0.2, 2, members * n).to(case.forecast).view(members, n)
    return case.changed(
        costs={"risk_aversion": torch.linspace(5, 80, members).to(case.forecast), "turnover_penalty": penalties}
    )


def caps_and_floors(subject: Subject) -> None:
    subject.require_correct(subject.case(n=7, h=6, min_weight=0.02, max_weight=0.3))


def short_sales(subject: Subject) -> None:
    subject.require_correct(subject.case(min_weight=-0.3))


def market_neutral(subject: Subject) -> None:
    subject.require_correct(subject.case(n=6, min_weight=-0.15, max_weight=0.2, budget=0.0))


def no_bounds(subject: Subject) -> None:
    subject.require_correct(subject.case(min_weight=-math.inf))


def bounds_for_each_asset(subject: Subject) -> None:
    """The last asset's are equal."""
    subject.require_correct(
        subject.case(min_weight=[0, -math.inf, -0.1, 0.05, 0.1], max_weight=[math.inf, 0.3, 0.4, 0.5, 0.1])
    )


def one_feasible_point(subject: Subject) -> None:
    subject.require_correct(subject.case(max_weight=0.2))


def every_weight_on_a_bound(subject: Subject) -> None:
    case = subject.case(max_weight=0.5)
    case.forecast[..., :2] += 0.5
    subject.require_correct(case)


def holdings_on_and_off_the_bounds(subject: Subject) -> None:
    case = subject.case(max_weight=0.4)
    holdings = case.holdings.new_tensor([[0.4, 0.4, 0.2, 0, 0], [1, 0, 0, 0, 0], [-0.5, 0.5, 0.5, 0.3, 0.1]])
    subject.require_correct(case.changed(holdings=holdings))


def prohibitive_penalty(subject: Subject) -> None:
    case = subject.case(turnover_penalty=0.5)
    subject.require_correct(case)
    if case.spec.cost.has_kink:
        require((subject.run(case)[0] - case.holdings[:, None]).abs().max() <= subject.max_weight_error, "it trades")


def penalty_for_each_asset(subject: Subject) -> None:
    subject.require_correct(subject.case(turnover_penalty=[0, 1e-4, 1e-3, 5e-3, 0]))


def learnt_costs(subject: Subject) -> None:
    subject.require_correct(with_learnt_costs(subject.case(max_weight=0.4)))


def factor_covariance(subject: Subject) -> None:
    subject.require_correct(with_learnt_costs(subject.case(n=12, factors=3, min_weight=-0.05)))


CHECKS = (
    caps_and_floors,
    short_sales,
    market_neutral,
    no_bounds,
    bounds_for_each_asset,
    one_feasible_point,
    every_weight_on_a_bound,
    holdings_on_and_off_the_bounds,
    prohibitive_penalty,
    penalty_for_each_asset,
    learnt_costs,
    factor_covariance,
)
