"""What the compiled kernels stand on."""

from typing import NamedTuple

import numpy as np
import pytest
from numba import njit

from layerbench.layers.runtime import simd, threads
from layerbench.layers.runtime.record_types import reader_of
from layerbench.layers.runtime.records import Counts, Packed, Table


class Inner(NamedTuple):
    weight: float
    picks: Counts


class Outer(NamedTuple):
    row: int
    inner: Inner
    table: Table


outer_at = reader_of(Outer)


def test_a_kernel_reads_a_packed_record():
    @njit
    def read(address):
        record = outer_at(address)
        return record.inner.weight * record.table[record.row, record.inner.picks[1]] + record.table.shape[0]

    packed = Packed(Outer(2, Inner(0.5, np.array([0, 3])), np.arange(15.0).reshape(3, 5)))
    assert read(packed.address) == 0.5 * 13 + 3


@pytest.mark.parametrize("table", [np.zeros((2, 2), np.float32), np.zeros(2), np.zeros((2, 4))[:, ::2]])
def test_an_array_that_a_kernel_would_misread_is_refused(table):
    with pytest.raises(TypeError, match="table must be a contiguous array of float64 with 2 axes"):
        Packed(Outer(0, Inner(1.0, np.array([0])), table))


def test_the_logarithm_of_a_vector():
    @njit
    def logarithms(rows):
        for i in range(len(rows)):
            simd.put(rows, i, simd.log(simd.get(rows, i)))
        return rows

    rng = np.random.default_rng(0)
    values = np.vstack([10 ** rng.uniform(-300, 300, (50, 8)), 1 + 10 ** rng.uniform(-15, 0, (50, 8))])
    np.testing.assert_allclose(logarithms(values.copy()), np.log(values), rtol=1e-15)
    assert np.isnan(logarithms(np.array([[0.0, -1.0, np.nan, -np.inf] * 2]))).all()


@pytest.mark.parametrize(
    "worked, waited, is_alone", [(1e-4, 1e-2, True), (1e-4, 2e-4, False), (3e-3, 3e-3, False), (0.1, 1.0, False)]
)
def test_a_small_call_that_waited_for_a_core_keeps_the_next_ones_alone(monkeypatch, worked, waited, is_alone):
    now = [100.0]
    monkeypatch.setattr(threads, "_alone_until", 0.0)
    monkeypatch.setattr(threads.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(threads, "_threads", threads.Threads(lambda: 4))
    threads.note_wait(worked, waited)
    assert threads.available() == (1 if is_alone else 4)
    now[0] += 1
    assert threads.available() == 4
