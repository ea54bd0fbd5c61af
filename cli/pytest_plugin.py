"""The pytest plug-in. Every pytest run loads it, so it imports the harness only when a test asks for its fixture."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    about = "fail a time_layer test whose layer is slower or less accurate than at this git revision"
    parser.getgroup("layerbench").addoption("--layerbench-base", metavar="REVISION", help=about)


@pytest.fixture(scope="session")
def _layerbench_gate(pytestconfig: pytest.Config) -> Iterator[Callable[[Any], dict[str, Any]]]:
    """Builds the two revisions once for all the tests that need the same modules."""
    from ..harness.paired import revisions
    from ..harness.paired.comparison import Arena, Entrant
    from ..harness.paired.gate import PAIR_SECONDS, gate
    from ..harness.plan.settings import RunSettings

    names, arenas = [str(pytestconfig.getoption("--layerbench-base")), revisions.WORKING_TREE], {}
    with ExitStack() as stack:

        def check(trial: Any) -> dict[str, Any]:
            key = (
                *(module.partition(".")[0] for module in trial.cell.modules),
                *(data.hash for data in trial.datasets),
            )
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
def time_layer(benchmark: Any, request: pytest.FixtureRequest) -> Callable[..., dict[str, float]]:
    """time_layer(layer, problem, **settings) times both passes, asserts their errors, and returns those."""
    from ..harness.plan.settings import RunSettings
    from ..harness.trial import Trial

    def measure(layer: Any, problem: Any, **settings: Any) -> dict[str, float]:
        __tracebackhide__ = True
        given = {name: settings.pop(name) for name in ("max_weight_error", "max_gradient_error") if name in settings}
        trial = Trial(layer, problem, **settings)
        benchmark.group = benchmark.group or f"{str(trial.cell).partition(' ')[2]}, batch {trial.cell.windows}"
        benchmark.extra_info.update({name: error for name, error in trial.errors.items() if name.endswith("_error")})
        benchmark(trial.both_passes)
        status, reason = RunSettings(**given).judge(trial.errors)
        if status != "ok":
            pytest.fail(f"{trial.cell} is {status}: {reason}")
        if base := request.config.getoption("--layerbench-base"):
            row = request.getfixturevalue("_layerbench_gate")(trial)
            benchmark.extra_info["time_over_base"] = row.get("both_ratio")
            if row["verdict"] == "worse":
                pytest.fail(f"{trial.cell} is worse than at {base}: {row['reason']}")
            if row["verdict"] == "skipped":
                pytest.skip(f"{trial.cell} could not be compared with {base}: {row['reason']}")
        return trial.errors

    return measure
