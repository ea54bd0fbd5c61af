"""The pytest plug-in. Every pytest run loads it, so it imports the harness only when a test asks for its fixture."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from pytest_benchmark.fixture import BenchmarkFixture

    from ..harness.paired.comparison import Pairing
    from ..harness.plan.datasets import Requested
    from ..harness.trial import Trial


def pytest_addoption(parser: pytest.Parser) -> None:
    about = "fail a time_layer test whose layer is slower or less accurate than at this git revision"
    parser.getgroup("layerbench").addoption("--layerbench-base", metavar="REVISION", help=about)


@pytest.fixture(scope="session")
def _layerbench_gate(pytestconfig: pytest.Config) -> Iterator[Callable[["Trial"], "Pairing"]]:
    """Builds the two revisions once for all the tests that need the same modules."""
    from ..harness.paired import revisions
    from ..harness.paired.comparison import Arena, Entrant
    from ..harness.paired.gate import PAIR_SECONDS, gate
    from ..harness.plan.settings import RunSettings

    names = [str(pytestconfig.getoption("--layerbench-base")), revisions.WORKING_TREE]
    arenas = {}
    with ExitStack() as stack:

        def check(trial: "Trial") -> "Pairing":
            packages = [module.partition(".")[0] for module in trial.cell.modules]
            key = (*packages, *(data.hash for data in trial.datasets))
            if key not in arenas:
                stack.close()
                pins = revisions.pin(names, trial.cell.modules, stack)
                arena = stack.enter_context(closing(Arena(RunSettings(trial.datasets), PAIR_SECONDS)))
                arenas.clear()
                arenas[key] = arena, [Entrant(name, None, pinned) for name, pinned in zip(names, pins, strict=True)]
            arena, entrants = arenas[key]
            return gate(arena, entrants, trial.cell)

        yield check


@pytest.fixture
def time_layer(benchmark: "BenchmarkFixture", request: pytest.FixtureRequest) -> Callable[..., dict[str, float]]:
    """time_layer(layer, problem, **settings) times both passes, asserts their errors, and returns those."""
    from ..harness.paired.gate import BOTH_PASSES
    from ..harness.plan.settings import RunSettings
    from ..harness.trial import Trial
    from ..harness.verdicts.reasons import reason_for
    from ..harness.verdicts.verdict import Change, Status

    def require_no_worse(trial: Trial, base: str) -> None:
        __tracebackhide__ = True
        pairing: Pairing = request.getfixturevalue("_layerbench_gate")(trial)
        interval = pairing.intervals.get(BOTH_PASSES)
        benchmark.extra_info["time_over_base"] = interval and interval.ratio
        if pairing.verdict.status == Change.WORSE:
            pytest.fail(f"{trial.cell} is worse than at {base}: {reason_for(pairing.verdict)}")
        if pairing.verdict.status == Change.SKIPPED:
            pytest.skip(f"{trial.cell} could not be compared with {base}: {reason_for(pairing.verdict)}")

    def measure(layer: str | type, problem: "Requested", **settings: Any) -> dict[str, float]:
        __tracebackhide__ = True
        given = {name: settings.pop(name) for name in ("max_weight_error", "max_gradient_error") if name in settings}
        trial = Trial(layer, problem, **settings)
        benchmark.group = benchmark.group or f"{str(trial.cell).partition(' ')[2]}, batch {trial.cell.windows}"
        benchmark.extra_info.update({name: error for name, error in trial.errors.items() if name.endswith("_error")})
        benchmark(trial.both_passes)
        verdict = RunSettings(**given).judge(trial.errors)
        if verdict.status != Status.OK:
            pytest.fail(f"{trial.cell} is {verdict.status}: {reason_for(verdict)}")
        if verdict.findings:
            warnings.warn(f"{trial.cell} is ok, but {reason_for(verdict)}", stacklevel=2)
        base = request.config.getoption("--layerbench-base")
        if base:
            require_no_worse(trial, str(base))
        return trial.errors

    return measure
