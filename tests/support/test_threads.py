import threading
import time

import pytest
import torch

import lhwr_torch as lh
from lhwr_torch.support._parallel import over_ranges


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


def test_ranges_run_side_by_side_and_come_back_in_order(three_threads):
    meeting = threading.Barrier(3, timeout=60)

    def kernel(start, stop):
        meeting.wait()
        return start, stop

    assert over_ranges(kernel, 11, 2) == [(0, 2), (2, 4), (4, 6), (6, 8), (8, 10), (10, 11)]
    assert over_ranges(kernel, 0, 2) == []


def test_an_error_in_another_thread_reaches_the_caller(three_threads):
    meeting, caller = threading.Barrier(3, timeout=60), threading.current_thread()

    def kernel(start, stop):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise ArithmeticError("elsewhere")

    with pytest.raises(ArithmeticError, match="elsewhere"):
        over_ranges(kernel, 3, 1)


def test_an_error_in_another_thread_stops_the_remaining_ranges(three_threads):
    caller, first_error, begun = threading.current_thread(), threading.Lock(), []

    def kernel(start, stop):
        begun.append(start)
        if threading.current_thread() is not caller and first_error.acquire(blocking=False):
            raise ArithmeticError("elsewhere")
        time.sleep(0.01)

    with pytest.raises(ArithmeticError, match="elsewhere"):
        over_ranges(kernel, 1000, 1)
    assert len(begun) < 500


def test_nested_calls_finish_although_every_thread_is_busy(three_threads):
    sums = over_ranges(lambda a, _: sum(over_ranges(lambda b, _: a * b, 20, 1)), 20, 1)
    assert sums == [190 * a for a in range(20)]


def test_a_search_does_not_depend_on_the_number_of_threads(monkeypatch):
    z = lh.simulate.uniform_ball(2100, 3.0, seed=0)
    x, noise = torch.randn(2, 2100, dtype=z.dtype, generator=torch.Generator().manual_seed(0))
    fits = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        fits.append(lh.fit(x, x * z[:, 1] + noise, z, k=[20, 40, 80]))
    assert fits[0].profile.equals(fits[1].profile)
    assert fits[0].coef.equals(fits[1].coef)
