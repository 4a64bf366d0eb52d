"""The tree rewriter keeps what is shared, copies only what changes, and does not recurse."""

import doctest

import cvxpy as cp

from cvxvi.adapter import rewriting, tree
from cvxvi.adapter.rewriting import Rewriter, substitute, substitute_each, with_children


def test_shared_subtrees_stay_shared_and_untouched_ones_are_not_copied():
    x, y, z = (cp.Variable() for _ in range(3))
    shared = cp.exp(x)
    untouched = cp.log(y)
    first, second = substitute_each([shared + untouched, cp.abs(shared)], {id(x): z})
    assert first.args[0] is second.args[0] and first.args[0].args[0] is z
    assert first.args[1] is untouched


def test_the_rule_sees_each_node_once_and_none_that_is_skipped():
    x = cp.Variable()
    inner = cp.exp(x)
    skipped = cp.log(cp.abs(x))
    seen = []
    rewriter = Rewriter(
        lambda node, parts: seen.append(id(node)) or with_children(node, parts),
        skip=lambda node: node is skipped,
    )
    roots = [inner + skipped, cp.abs(inner)]
    assert all(rewriter(root) is root for root in roots)
    assert seen == [id(x), id(inner), id(roots[0]), id(roots[1])]


def test_an_exponent_is_replaced_though_it_is_not_an_argument():
    x = cp.Variable(value=2.0)
    p = cp.Parameter(value=2.0)
    assert substitute(cp.power(x, p), {id(p): cp.Constant(3.0)}).value == 8


def test_a_tree_deeper_than_the_recursion_limit():
    x, y = cp.Variable(), cp.Variable()
    deep = x
    for _ in range(1500):
        deep = -deep
    assert [variable.id for variable in tree.variables([substitute(deep, {id(x): y})])] == [y.id]


def test_the_example_in_the_docstring():
    results = doctest.testmod(rewriting)
    assert results.attempted and not results.failed
