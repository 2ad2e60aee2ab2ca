"""Linear algebra keeps to one thread during a run, and the user's setting comes back."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from zfit_legendre_bump.execution.runner import Runner


def threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}


def nested(_):
    Runner(workers=1).map("", threads, [0])
    return threads()


def test_the_limit_holds_for_the_whole_run_and_no_longer():
    with threadpool_limits(2):
        if threads() != {2}:
            pytest.skip("This NumPy's BLAS has no threads that can be set.")
        assert Runner(workers=2).map("", nested, range(4)) == [{1}] * 4
        with pytest.raises(ZeroDivisionError):
            Runner(workers=2).map("", lambda task: 1 / task, range(4))
        assert threads() == {2}
