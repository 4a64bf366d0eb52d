"""The line of progress: in a terminal or a notebook after a delay, and never in a pipe."""

import io
import sys

import cvxpy as cp
import pytest

import cvxvi
from cvxvi import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def written_to(stream, monkeypatch, delay=0.0, **options):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(progress, "INTERVAL", 0.0)
    x = cp.Variable(2, nonneg=True)
    cvxvi.Problem(x**3 - 2, constraints=[cp.sum(x) <= 1]).solve(**options)
    return stream.getvalue()


@pytest.mark.parametrize("stream", [Terminal, Notebook])
@pytest.mark.parametrize(("accelerate", "stage"), [(True, "Newton steps from"), (False, "iterations of")])
def test_a_long_solve_shows_one_line_and_erases_it(stream, accelerate, stage, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    text = written_to(stream(), monkeypatch, accelerate=accelerate)
    assert stage in text and "residual" in text and "\n" not in text
    *_, last, after = text.split("\r")
    assert last.isspace() and after == ""


def test_a_pipe_a_short_solve_and_a_verbose_one_show_none(monkeypatch):
    assert written_to(io.StringIO(), monkeypatch) == ""
    assert written_to(Terminal(), monkeypatch, delay=1e6) == ""
    assert written_to(Terminal(), monkeypatch, verbose=True) == ""


def test_an_exception_leaves_no_line_behind(monkeypatch):
    stream = Terminal()
    with pytest.raises(ZeroDivisionError):
        written_to(stream, monkeypatch, accelerate=False, callback=lambda iterate: 1 / (1 - iterate.k))
    assert "residual" in stream.getvalue() and stream.getvalue().split("\r")[-2].isspace()
