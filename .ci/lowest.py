"""Prints the lowest versions that pyproject.toml allows, as pip requirements. Arguments name extras."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
requirements = project["dependencies"]
for extra in sys.argv[1:]:
    requirements += project["optional-dependencies"][extra]
for requirement in requirements:
    floor = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
    if floor is None:
        sys.exit(f"{requirement!r} has no lowest version")
    print(f"{floor[1]}=={floor[2]}")
