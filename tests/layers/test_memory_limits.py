"""The memory guards honour a container's limit, and the process's own."""

import resource

import pytest

from layerbench.harness.plan.settings import RunSettings
from layerbench.layers import LayerUnavailableError, make_layer
from layerbench.layers.interface import memory
from layerbench.problems import ProblemSpec

LIMIT = 2**28
CONTAINERS = {
    "version 2, limited above": ("0::/a/b", {"a/memory.max": LIMIT, "a/b/memory.max": "max"}),
    "version 2, in a namespace": ("0::/", {"memory.max": LIMIT}),
    "version 1, with the host's path": ("5:cpu:/a\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": LIMIT}),
}


@pytest.fixture(params=CONTAINERS)
def container(request, tmp_path, monkeypatch):
    groups, files = CONTAINERS[request.param]
    for name, content in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    memory.machine_bytes.cache_clear()
    yield
    memory.machine_bytes.cache_clear()


def test_a_containers_limit_holds_for_layers_and_for_cells(container):
    assert memory.allowed_bytes() == LIMIT / 2 and RunSettings().limits.memory_mb == pytest.approx(0.8 * 256)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_layer_is_refused_by_the_limit_of_its_process(kind, monkeypatch):
    pytest.importorskip("cvxpylayers")
    spec = ProblemSpec(10, 100, turnover="quadratic")
    make_layer("cvxpylayers-dense", spec)
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (LIMIT if asked == kind else resource.RLIM_INFINITY,) * 2)
    with pytest.raises(LayerUnavailableError, match="that this process may use"):
        make_layer("cvxpylayers-dense", spec)
