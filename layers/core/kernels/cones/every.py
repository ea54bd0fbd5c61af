"""Does an operation on all the cones of a group."""

import numpy as np

from ....runtime.record_types import address_of
from ....runtime.simd import Lanes, kernel
from ...records import Group
from ..lanes import call_address, load, store
from . import nonnegative


@kernel
def act(group: Group, operation: int, argument: Lanes) -> Lanes:
    store(group.argument, 0, argument)
    nonnegative.act(group, operation, np.int64(0), np.int64(1))
    for kind in range(len(group.cones.kinds)):
        call_address(group.cones.kinds[kind, 0], address_of(group), operation, kind)
    return load(group.argument, 0)
