"""The memory that this process may use, so that work which cannot fit is refused before it starts.

A failed allocation in compiled code aborts the interpreter, and one that the system grants but cannot
provide gets the process killed. So code that is about to make a large array first calls `require_memory`.
"""

from __future__ import annotations

import ctypes
import math
import os
import sys
from pathlib import Path

from cvxvi.errors import TooLarge

_ALWAYS_FITS = 2**26  # bytes; a smaller request is granted without asking the system, which takes time
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def require_memory(size: float, what: str, advice: str) -> None:
    """Raise `TooLarge` unless `size` more bytes fit in memory.

    Args:
        size: The bytes that the work needs at its peak.
        what: The subject of the message, such as "A dense Jacobian of 100000 by 100000".
        advice: A full sentence that says what the user can do.
    """
    if not fits_in_memory(size):
        available = format_bytes(available_memory())
        raise TooLarge(f"{what} needs about {format_bytes(size)}, but {available} is available. {advice}")


def fits_in_memory(size: float) -> bool:
    """Whether `size` more bytes can be allocated."""
    return size <= _ALWAYS_FITS or size <= available_memory()


def available_memory() -> float:
    """The bytes that this process can still allocate, or infinity if the system does not say.

    Memory that other processes hold is not subtracted, so that a refusal does not depend on them.
    """
    mapped, resident = _memory_in_use()
    installed = min(_physical_memory(), _container_limit())
    return max(0.0, min(_address_space_limit() - mapped, installed - resident))


def format_bytes(size: float) -> str:
    """A size in decimal units, such as "80 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _memory_in_use() -> tuple[int, int]:
    """The bytes that this process has mapped, and those that are resident. Only Linux reports them."""
    try:
        pages = Path("/proc/self/statm").read_text().split()
    except OSError:
        return 0, 0
    page_size = os.sysconf("SC_PAGE_SIZE")
    return int(pages[0]) * page_size, int(pages[1]) * page_size


def _address_space_limit() -> float:
    """The limit that `ulimit -v` sets."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _physical_memory() -> float:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        is_known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value if is_known else math.inf
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ValueError, OSError):
        return math.inf


def _container_limit() -> float:
    """The least memory limit of this process's Linux control group and of the groups above it."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    limits = [math.inf]
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                limits.append(_read_limit(_CGROUP_ROOT / folder / "memory.max"))
            elif "memory" in controllers.split(","):  # version 1
                limits.append(_read_limit(_CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes"))
    return min(limits)


def _read_limit(file: Path) -> float:
    try:
        return int(file.read_text())
    except (OSError, ValueError):  # there is no such file, or it says "max"
        return math.inf
