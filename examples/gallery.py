"""Redraws the pictures of the README and the manual, by running the examples that make them.

python examples/gallery.py [FOLDER]
"""

import contextlib
import runpy
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

EXAMPLES = Path(__file__).resolve().parent
NAMES = ["geometry", "methods", "braess", "toll", "control"]
COLOURS = 48  # Line plots need few, and a palette makes each file a third of the size.

folder = Path(sys.argv[1] if sys.argv[1:] else EXAMPLES.parent / "docs" / "pictures").resolve()
folder.mkdir(parents=True, exist_ok=True)
for name in NAMES:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        runpy.run_path(str(EXAMPLES / f"{name}.py"))
        with Image.open(f"{name}.png") as picture:
            small = picture.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
        small.save(folder / f"{name}.png", optimize=True)
    plt.close("all")
