"""What `timing.in_fresh_process` runs: it takes MODEL and SIZE, and prints a Measure as JSON."""

from __future__ import annotations

import json
import re
import sys
from pathlib import Path

import large

from speed.timing import Measure, solved, timed


def peak_megabytes() -> float | None:
    if sys.platform == "linux":  # getrusage would count the parent's peak too
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return None


def measure(name: str, size: int) -> Measure:
    def work() -> large.Model:
        model = getattr(large, name)(size)
        solved(model.problem())
        return model

    seconds, model = timed(work, least=2)  # Two sizes of one model must both be timed warm.
    megabytes = peak_megabytes()
    return Measure(seconds, megabytes, float(model.check()))


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
