"""`kkt@cuda` on a real GPU. `make gpu` runs it."""

import pytest
import torch
from kkt_on_a_device import *  # noqa: F403
from kkt_on_a_device import assert_agrees, points

from layerbench.problems.qp import Projection

pytestmark = pytest.mark.cuda


@pytest.fixture
def device():
    pytest.importorskip("cuda.core")
    return torch.device("cuda")


def test_it_keeps_to_the_current_stream(device):
    with torch.cuda.stream(torch.cuda.Stream()):
        assert_agrees(Projection(5), points(4096), device)
