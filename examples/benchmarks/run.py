"""Times cvxvi beside other solvers, from the construction of the model to the answer.

    pip install ".[bench]"
    python examples/benchmarks/run.py [--tntp FOLDER] [--shrink FACTOR] [ROW ...]

FOLDER holds the SiouxFalls_*, Anaheim_* and Barcelona_* files of the Transportation Networks for Research
Core Team (github.com/bstabler/TransportationNetworks).
A row whose peer or data is absent is skipped. Peak memory is measured on Linux and macOS; elsewhere the
rows give their times, and say that it is not.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from speed import again, batches, cones, games, gradients, obstacles, peers, risk, roads, route, size  # noqa: E402
from speed.timing import Row  # noqa: E402


def rows(tntp: Path | None = None, shrink: int = 1) -> dict[str, Callable[[], Row]]:
    def shrunk(n: int) -> int:
        return 10 * max(1, n // (10 * shrink))  # groups() needs a multiple of ten

    return {
        "section4": peers.section4,
        "affine": peers.dense_affine,
        "game": peers.matrix_game,
        "extragradient": peers.plain_extragradient,
        "again": peers.solve_again,
        "again-shift": partial(again.beside_dpp, "shift", 0.1),
        "again-redraw": partial(again.beside_dpp, "shift", 1.0),
        "again-coefficient": partial(again.beside_dpp, "coefficient", 0.1),
        "again-nonlinear": partial(again.beside_dpp, "nonlinear", 0.1),
        "convoy": again.convoy,
        "exchange": games.exchange,
        "control": games.control,
        **{f"risk{n}": partial(risk.hydro, n) for n in (10, 200)},
        "contact": partial(obstacles.beside_superlu, shrunk(200)),
        "lasso": partial(cones.beside_twin, "graphical_lasso", shrunk(40), cones.SCS),
        "correlation": partial(cones.beside_twin, "correlation", shrunk(40), cones.SCS),
        "correlation200": partial(cones.beside_twin, "correlation", shrunk(200), cones.SCS, repeats=1),
        "entropy": partial(cones.beside_twin, "entropy_floors", shrunk(5000), cones.CLARABEL),
        "sioux": partial(roads.beside_beckmann, "SiouxFalls", tntp),
        "anaheim": partial(roads.beside_beckmann, "Anaheim", tntp),
        "barcelona": partial(roads.barcelona, tntp),
        **{name: partial(size.twin, name, shrunk(n)) for name, n in size.SIZES.items()},
        **{f"{name}-x10": partial(size.tenfold, name, shrunk(size.SIZES[name])) for name in size.GROWING},
        "sparse": partial(size.tenfold, "tridiagonal", shrunk(10_000)),
        "million": partial(size.tenfold, "tridiagonal", shrunk(100_000)),
        **{f"loop{n}": partial(route.by_hand, n) for n in (7, 50, 200)},
        "tolls": partial(gradients.tolls, tntp),
        "matrices": gradients.matrices,
        "best-tolls": partial(roads.best_tolls, tntp),
        "sweep": batches.sweep,
        **{f"layer{n}": partial(batches.layer, n) for n in (10, 100)},
        **{f"layer{n}-rows": partial(batches.layer, n, has_dense_rows=True) for n in (10, 100)},
        **{kind: partial(batches.parallel_sweep, kind) for kind in ("processes", "dask")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tntp", type=Path, metavar="FOLDER")
    parser.add_argument(
        "--shrink", type=int, default=1, metavar="FACTOR", help="divide the large models' sizes"
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(rows())}; all by default")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(rows()):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    if args.shrink < 1:
        parser.error("--shrink must be at least 1")
    sys.stdout.reconfigure(encoding="utf-8")  # Windows would write a redirected table in a legacy code page
    print("| Work | Beside | cvxvi (s) | Beside (s) | cvxvi ÷ beside | Check |\n|---|---|---|---|---|---|")
    work, ratios = rows(args.tntp, args.shrink), {}
    for name in args.rows or work:
        try:
            row = work[name]()
        except (ImportError, FileNotFoundError) as error:
            print(f"| {name} | skipped: {error} | | | | |", flush=True)
            continue
        except RuntimeError as error:
            print(f"| {name} | failed: {error} | | | | |", flush=True)
            continue
        ratios[name] = row.ours / row.theirs
        peer = " | " if np.isnan(row.theirs) else f"{row.theirs:.3g} | {ratios[name]:.3g}"
        print(f"| {row.work} | {row.beside} | {row.ours:.3g} | {peer} | {row.check} |", flush=True)
    if set(size.SIZES) <= set(ratios):
        mean = np.exp(np.mean([np.log(ratios[name]) for name in size.SIZES]))
        print(f"\nBeside the twins, the geometric mean of the ratios is {mean:.2f}.")


if __name__ == "__main__":
    main()
