"""Solving changes no setting of the interpreter for another thread, or for good."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import pytest

import cvxvi
from cvxvi.adapter.guards import deep_recursion, quietly


def nested(x, depth):
    for _ in range(depth):
        x = cp.pos(x)
    return x


def test_the_recursion_limit_is_put_back_by_the_last_to_need_it():
    limit, deep = sys.getrecursionlimit(), nested(cp.Variable(), 40)
    first, second = deep_recursion([deep]), deep_recursion([deep])
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert sys.getrecursionlimit() > limit
    second.__exit__(None, None, None)
    assert sys.getrecursionlimit() == limit


def test_a_backend_solve_neither_blocks_nor_silences_other_threads(monkeypatch):
    inside, release, right = threading.Barrier(3), threading.Event(), cp.Problem.unpack_results

    def pause(*args):
        if not release.is_set():
            warnings.warn("from the backend", stacklevel=1)
            inside.wait(30)
            release.wait(30)
        right(*args)

    def solve():
        return cvxvi.Problem(cp.Variable(2, nonneg=True) - 1).solve(solver="CLARABEL").status

    monkeypatch.setattr(cp.Problem, "unpack_results", pause)
    with warnings.catch_warnings(record=True, action="always") as caught, ThreadPoolExecutor(2) as pool:
        filters, futures = list(warnings.filters), [pool.submit(solve) for _ in range(2)]
        inside.wait(30)
        warnings.warn("mine", stacklevel=1)
        release.set()
        assert [future.result() for future in futures] == ["optimal"] * 2
        assert warnings.filters == filters
    assert [str(warning.message) for warning in caught] == ["mine"]


def test_filters_copied_during_a_solve_do_not_stay_quiet():
    with quietly():
        copied = list(warnings.filters)
    with warnings.catch_warnings(), pytest.raises(UserWarning):
        warnings.filters[:] = copied
        warnings.warn("heard", stacklevel=1)
