"""Plant a solution, and require it back."""

import planted
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

RECIPES = st.builds(
    planted.Recipe,
    seed=st.integers(0, 2**20),
    n=st.integers(1, 12),
    operator=st.sampled_from(planted.OPERATORS),
    phi=st.sampled_from(planted.PHIS),
    region=st.sampled_from(planted.SETS),
    degenerate=st.booleans(),
    redundant=st.booleans(),
    shapes=st.booleans(),
    map_decades=st.integers(-9, 9),
    spread=st.integers(0, 4),
)
SEEDED = {"derandomize": True, "deadline": None, "database": None}


@settings(max_examples=200, **SEEDED)
@given(RECIPES)
def test_the_default_solves_it(recipe):
    assert planted.outcome(recipe) == "solved"


@pytest.mark.parametrize(
    "options",
    [
        {"accelerate": False},
        {"accelerate": False, "method": "linesearch"},
        {"solver": "SCS"},
        {"solver": "CLARABEL"},
    ],
    ids=str,
)
@settings(max_examples=15, **SEEDED)
@given(RECIPES)
def test_other_routes_solve_it_or_say_that_they_have_not(options, recipe):
    lesser = () if "solver" in options else ("user_limit", "optimal_inaccurate")
    assert planted.outcome(recipe, max_iters=60, **options) in ("solved", *lesser)


@pytest.mark.parametrize("operator", ["strong", "skew"])
def test_the_check_rejects_a_wrong_point(operator):
    problem = planted.plant(planted.Recipe(1, 5, operator, "l1", "rows", False, False, False, 0, 0))
    problem.problem.variables()[0].value = problem.solution
    assert problem.error() < 1e-7
    problem.problem.variables()[0].value = problem.solution + 1e-3
    assert problem.error() > 1e-5
