"""Reads road networks in the TNTP text format of the Transportation Networks for Research Core Team."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass
class Network:
    """Nodes count from 0. Link time is free_time * (1 + B * (flow / capacity) ** power)."""

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    B: np.ndarray
    power: np.ndarray
    demand: np.ndarray  # by origin and destination
    first_through: int = 0  # nodes below this carry no through traffic

    @property
    def nodes(self) -> int:
        return max(int(self.tail.max()) + 1, int(self.head.max()) + 1, len(self.demand))


def read(net: str | Path, trips: str | Path) -> Network:
    """Raises ValueError, with the file and line, for anything that is not TNTP."""
    header, lines = _lines(net)
    links = np.array([_numbers(net, at, line, 7) for at, line in lines]).reshape(-1, 7)
    if not len(links) or len(links) != header.get("NUMBER OF LINKS", len(links)):
        raise ValueError(
            f"{net} has {len(links)} links, but should have {header.get('NUMBER OF LINKS', 'some')}."
        )
    if links[:, :2].min() < 1 or np.any(links[:, :2] % 1) or links[:, 2].min() <= 0 or links[:, 4:].min() < 0:
        raise ValueError(f"{net} needs whole node numbers from 1, positive capacities and no negative times.")
    tail, head = links[:, :2].T.astype(int) - 1
    demand = _demand(trips, max(tail.max(), head.max()) + 1)
    return Network(
        tail, head, links[:, 2], *links[:, 4:].T, demand, int(header.get("FIRST THRU NODE", 1)) - 1
    )


def read_flows(path: str | Path) -> np.ndarray:
    """The Volume column of a flow file."""
    lines = [(at, line) for at, line in _lines(path)[1] if not line[0].isalpha()]
    return np.array([_numbers(path, at, line, 3)[2] for at, line in lines])


def _demand(path: str | Path, nodes: int) -> np.ndarray:
    header, lines = _lines(path)
    found, origin = [], 0.0
    for at, line in lines:
        if line.lower().startswith("origin"):
            origin = _numbers(path, at, line[6:], 1)[0]
            continue
        for entry in filter(str.strip, line.split(";")):
            destination, trips = _numbers(path, at, entry, 2)
            if not (1 <= origin <= nodes and 1 <= destination <= nodes and trips >= 0):
                raise ValueError(
                    f"{path}, line {at}: {entry.strip()!r} is no trip between nodes 1 to {nodes}."
                )
            found.append((int(origin) - 1, int(destination) - 1, trips))
    total = sum(trips for _, _, trips in found)
    if not total or abs(total - header.get("TOTAL OD FLOW", total)) > 1e-3 * total:
        raise ValueError(
            f"{path} has {total:g} trips, but should have {header.get('TOTAL OD FLOW', 'some')}."
        )
    demand = np.zeros((max(max(entry[:2]) for entry in found) + 1,) * 2)
    for start, end, trips in found:
        demand[start, end] += trips * (start != end)
    return demand


def _lines(path: str | Path) -> tuple[dict[str, float], list[tuple[int, str]]]:
    """The numeric `<KEY> value` headers, and the other lines with their numbers. `~` starts a comment."""
    data = Path(path).read_bytes()
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    header, lines = {}, []
    for at, line in enumerate(text.splitlines(), 1):
        line = line.partition("~")[0].strip()
        if found := re.fullmatch(r"<(.+?)>\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)", line):
            header[found[1].upper()] = float(found[2])
        elif line and not line.startswith("<"):
            lines.append((at, line))
    return header, lines


def _numbers(path: str | Path, at: int, text: str, count: int) -> list[float]:
    try:
        numbers = [float(field) for field in re.sub("[:;]", " ", text).split()[:count]]
    except ValueError:
        numbers = []
    if len(numbers) < count or not np.isfinite(numbers).all():
        raise ValueError(f"{path}, line {at}: expected {count} numbers in {text.strip()[:60]!r}.")
    return numbers
