"""The PyTorch and JAX layers. Each is skipped without its extra.

They run in an interpreter of their own, since the frameworks' threads would make later forks unsafe.
"""

import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("framework", ["torch", "jax"])
def test_the_layer(framework):
    if importlib.util.find_spec(framework) is None:
        pytest.skip(f"the {framework} extra is not installed")
    python("-m", "pytest", "-q", f"tests/frameworks/{framework}_layer.py")


def test_import_needs_neither_and_a_missing_one_names_its_extra():
    program = """
import sys
class Absent:
    def find_spec(name, path, target=None):
        if name in ("torch", "jax"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
sys.meta_path.insert(0, Absent)
import cvxvi
assert not hasattr(cvxvi, "tensorflow")
for name in ("torch", "jax"):
    try:
        getattr(cvxvi, name).Layer
    except ImportError as error:
        print(error)
"""
    printed = python("-c", program)
    assert "cvxvi[torch]" in printed and "cvxvi[jax]" in printed
