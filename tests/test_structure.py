"""Each part imports only from those before it in LAYERS, and only the adapter looks inside CVXPY."""

import ast
import re
from pathlib import Path

import cvxpy as cp
import pytest

import cvxvi

LAYERS = [
    "errors", "tolerances", "memory", "progress", "clock", "tables", "plot",
    "autodiff", "linalg", "kkt", "check", "newton",
    "adapter", "atoms", "model", "listing", "result", "proximal", "driver", "sensitivity", "problem",
    "games", "leaders", "batches", "sweeps", "comparison", "torch", "jax", "__init__",
]  # fmt: skip
INSIDES = {
    "save_value", "save_dual_value", "p_used", "tree_copy", "get_problem_data", "get_data", "sparse_idx",
    "value_sparse", "unpack_results", "canonical_form", "_domain",
}  # fmt: skip
PUBLIC = {"_replace", "_asdict", "_getframe", "settings"}  # the standard library's, and CVXPY's statuses
ROOT = Path(cvxvi.__file__).parent
FILES = {
    str(path.relative_to(ROOT)): ast.parse(path.read_text("utf-8")) for path in sorted(ROOT.rglob("*.py"))
}


def layer(name):
    return Path(name).parts[0].removesuffix(".py")


def imports(node):
    """The dotted names that are imported, other than for type checkers."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "a relative import would escape these tests"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


@pytest.mark.parametrize("own", LAYERS)
def test_imports_go_down(own):
    upward = [
        (name, target)
        for name, module in FILES.items()
        if layer(name) == own
        for target in imports(module)
        if target.startswith("cvxvi.") and LAYERS.index(target.split(".")[1]) > LAYERS.index(own)
    ]
    assert not upward


def test_the_status_check_reads_no_guessed_scale():
    used = {target for name, module in FILES.items() if layer(name) == "check" for target in imports(module)}
    assert used and not [target for target in used if target.startswith("cvxvi.kkt.scaling")]


def test_the_map_lists_the_layers_in_order_and_names_real_files():
    rows = re.findall(
        r"^\| (`.*?) \|.*\|(.*)\|$", (Path(__file__).parents[1] / "docs/code.md").read_text("utf-8"), re.M
    )
    listed = [(re.findall("`(.*?)`", places), re.findall("`(.*?)`", files)) for places, files in rows]
    assert [layer(place) for places, _ in listed for place in places] == LAYERS[:-1]
    assert all((ROOT / places[0] / file).exists() for places, files in listed for file in files)


def test_every_part_has_a_layer():
    assert {layer(name) for name in FILES} <= set(LAYERS)


def private_uses(module):
    ours = {
        node.name if isinstance(node, ast.FunctionDef) else node.attr
        for other in FILES.values()
        for node in ast.walk(other)
        if isinstance(node, ast.FunctionDef) or (isinstance(node, ast.Attribute) and is_on_self(node))
    }
    yield from (target for target in imports(module) if target.startswith("cvxpy."))
    for node in ast.walk(module):
        if isinstance(node, ast.Attribute):
            is_private = node.attr.startswith("_") and not node.attr.endswith("__") and node.attr not in ours
            is_submodule = ast.unparse(node.value) == "cp" and type(getattr(cp, node.attr)) is type(cp)
            if (node.attr in INSIDES and not is_on_self(node)) or is_submodule or is_private:
                if node.attr not in PUBLIC:
                    yield ast.unparse(node)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr == "copy":
            if node.args and ast.unparse(node.func.value) not in ("copy", "np"):  # an expression's copy
                yield ast.unparse(node)


def is_on_self(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id == "self"


def test_only_the_adapter_looks_inside_cvxpy():
    outside = ast.Module([module for name, module in FILES.items() if layer(name) != "adapter"], [])
    assert not list(private_uses(outside))


def test_each_kind_of_private_use_is_seen():
    uses = ["from cvxpy.atoms import atom", "x._domain()", "x.save_value(1)", "x.copy([y])", "cp.atoms"]
    assert len(list(private_uses(ast.parse("\n".join(uses))))) == len(uses)
