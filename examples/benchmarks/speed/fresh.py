"""What `timing.in_fresh_process` runs: MODEL SIZE OPTIONS in, and a Measure out, both as JSON."""

from __future__ import annotations

import json
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import large
import numpy as np

from speed.timing import Measure, solved, timed


def peak_megabytes() -> float | None:
    if sys.platform == "linux":  # getrusage would count the parent's peak too
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return None


def measure(name: str, size: int, options: dict[str, Any]) -> Measure:
    def work() -> tuple[large.Model, np.ndarray]:
        model = getattr(large, name)(size)
        problem = model.problem()
        if "max_iters" not in options:
            return model, solved(problem, **options)
        iterates = []  # the result holds the best of them, and the check is of the last
        with warnings.catch_warnings(action="ignore"):
            problem.solve(**options, callback=iterates.append)
        problem.variables()[0].value = iterates[-1].x
        return model, iterates[-1].x

    # Two sizes of one model must both be timed warm.
    seconds, (model, x) = timed(work, least=1 if "max_iters" in options else 2)
    megabytes = peak_megabytes()
    return Measure(seconds, megabytes, float(model.check()), x[:: 1 + len(x) // 1000].tolist())


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3]))))
