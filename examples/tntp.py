"""Reads road networks in the TNTP text format of the Transportation Networks for Research Core Team."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

COLUMNS = ("tail", "head", "capacity", "length", "free-flow time", "B", "power", "speed", "toll", "type")
TITLES = (
    "init|tail|from",
    "term|head|to\\b",
    "capacity",
    "length",
    "free|fft",
    "b\\b",
    "power",
    "speed",
    "toll",
)
REQUIRED = 7  # a link may end after its power
HEADERS = (
    "NUMBER OF LINKS",
    "NUMBER OF ZONES",
    "FIRST THRU NODE",
    "TOTAL OD FLOW",
    "TOLL FACTOR",
    "DISTANCE FACTOR",
)
TOTAL_ACCURACY = 1e-3  # published totals were summed before the entries were rounded


@dataclass
class Network:
    """Nodes count from 0. Link time is free_time * (1 + B * (flow / capacity) ** power) + surcharge."""

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    B: np.ndarray
    power: np.ndarray
    demand: np.ndarray  # by origin and destination. Trips within a zone use no link, and are zero here
    first_through: int = 0  # nodes below this carry no through traffic
    length: np.ndarray | float = 0.0
    toll: np.ndarray | float = 0.0
    toll_weight: float = 0.0  # time for a unit of toll
    length_weight: float = 0.0  # time for a unit of length

    @property
    def nodes(self) -> int:
        return max(int(self.tail.max()) + 1, int(self.head.max()) + 1, len(self.demand))

    @property
    def surcharge(self) -> np.ndarray:
        return np.zeros(len(self.tail)) + self.toll_weight * self.toll + self.length_weight * self.length


def read(
    net: str | Path,
    trips: str | Path,
    *,
    toll_weight: float | None = None,
    length_weight: float | None = None,
) -> Network:
    """Raises ValueError, with the file and line, for anything that is not TNTP.

    Tolls and lengths cost nothing unless they are given weights. Leaving out a toll, or a weight that
    the file states, is warned of; a weight of 0 leaves it out quietly.
    """
    header, lines = _lines(net)
    _require_column_order(net)
    links = _links(net, lines)
    if not len(links) or len(links) != header.get("NUMBER OF LINKS", len(links)):
        raise ValueError(
            f"{net} has {len(links)} links, but should have {header.get('NUMBER OF LINKS', 'some')}."
        )
    tail, head = links[:, :2].T.astype(int) - 1
    capacity, length, free_time, B, power, _speed, toll = links[:, 2:9].T
    demand = _demand(trips, header.get("NUMBER OF ZONES"), max(tail.max(), head.max()) + 1)
    first_through, weights = (
        int(header.get("FIRST THRU NODE", 1)) - 1,
        (toll_weight or 0.0, length_weight or 0.0),
    )
    network = Network(
        tail, head, capacity, free_time, B, power, demand, first_through, length, toll, *weights
    )
    if not np.all(np.isfinite(network.surcharge) & (free_time + network.surcharge >= 0)):
        raise ValueError(f"With these weights, a link of {net} has a cost that is negative or not finite.")
    if toll_weight is None and toll.any():
        stated = f" (the file states {header['TOLL FACTOR']})" if "TOLL FACTOR" in header else ""
        message = (
            f"The tolls on {np.count_nonzero(toll)} links of {net} are left out. Give a toll_weight{stated}."
        )
        warnings.warn(message, stacklevel=2)
    if length_weight is None and (factor := header.get("DISTANCE FACTOR")):
        message = f"The distance factor of {net} is left out. Give length_weight={factor} to use it."
        warnings.warn(message, stacklevel=2)
    return network


def read_flows(path: str | Path) -> np.ndarray:
    """The Volume column of a flow file."""
    rows = [(at, _cells(line, 4)) for at, line in _lines(path)[1] if not line[0].isalpha()]
    _require_width(path, rows, 3)
    return np.array([_number(path, at, "volume", cells[2]) for at, cells in rows])


def _links(path: str | Path, lines: list[tuple[int, str]]) -> np.ndarray:
    rows = [(at, _cells(line, len(COLUMNS))) for at, line in lines]
    _require_width(path, rows, REQUIRED)
    links = np.zeros((len(rows), len(COLUMNS)))
    for link, (at, cells) in zip(links, rows, strict=True):
        for column, (name, cell) in enumerate(zip(COLUMNS, cells, strict=False)):
            if name not in ("speed", "type") and (cell or column < REQUIRED):
                link[column] = _number(path, at, name, cell)
    return links


def _demand(path: str | Path, zones: float | None, nodes: int) -> np.ndarray:
    header, lines = _lines(path)
    own_zones = header.get("NUMBER OF ZONES", zones)
    if zones is not None and own_zones != zones:
        raise ValueError(f"{path} has {own_zones} zones, but the network has {zones}. Are they a pair?")
    last = nodes if own_zones is None else own_zones
    found, origin = [], 0.0
    for at, line in lines:
        if line.lower().startswith("origin"):
            origin = _number(path, at, "origin", line[6:].strip(" \t;:"))
            continue
        for entry in filter(str.strip, line.split(";")):
            if len(cells := entry.replace(":", " ").split()) != 2:
                raise ValueError(
                    f"{path}, line {at}: expected 'destination : trips;' in {entry.strip()[:60]!r}."
                )
            destination, trips = (
                _number(path, at, "destination", cells[0]),
                _number(path, at, "demand", cells[1]),
            )
            if not (1 <= origin <= last and destination <= last):
                raise ValueError(
                    f"{path}, line {at}: {entry.strip()!r} is no trip between zones 1 to {last}."
                )
            found.append((int(origin) - 1, int(destination) - 1, trips))
    total = sum(trips for _, _, trips in found)
    if not total or abs(total - header.get("TOTAL OD FLOW", total)) > TOTAL_ACCURACY * total:
        raise ValueError(
            f"{path} has {total:g} trips, but should have {header.get('TOTAL OD FLOW', 'some')}."
        )
    demand = np.zeros((max(max(entry[:2]) for entry in found) + 1,) * 2)
    for start, end, trips in found:
        demand[start, end] += trips * (start != end)
    return demand


def _require_column_order(path: str | Path) -> None:
    """The format fixes the order. A comment that titles the columns, between tabs, must agree with it."""
    for at, line in enumerate(_text(path).splitlines(), 1):
        if not line.lstrip().startswith("~"):
            continue
        titles = [title for cell in line.split("\t") if (title := cell.strip(" ~;"))]
        known = [
            (place, column)
            for place, title in enumerate(titles)
            for column, pattern in enumerate(TITLES)
            if re.match(pattern, title, re.IGNORECASE)
        ]
        for place, column in known:
            if place != column and len(known) > REQUIRED / 2:  # with fewer, it is some other comment
                raise ValueError(f"{path}, line {at}: {titles[place]!r} should be column {column + 1}.")


def _text(path: str | Path) -> str:
    data = Path(path).read_bytes()
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")


def _lines(path: str | Path) -> tuple[dict[str, float], list[tuple[int, str]]]:
    """The `<KEY> value` headers that matter, and the other lines with their numbers. `~` starts a comment."""
    header, lines = {}, []
    for at, line in enumerate(_text(path).splitlines(), 1):
        line = line.partition("~")[0].strip().rstrip("; \t\x1a")
        if found := re.fullmatch(r"<(.+?)>(.*)", line):
            if (key := " ".join(found[1].upper().split())) in HEADERS:
                value = _number(path, at, f"<{key}>", found[2].strip())
                header[key] = int(value) if value.is_integer() else value
        elif line:
            lines.append((at, line))
    return header, lines


def _cells(line: str, columns: int) -> list[str]:
    """Two tabs or semicolons in a row enclose a blank cell, unless the row is full without it."""
    cells = [word for cell in re.split("[\t;]", line) for word in cell.split() or [""] if word != ":"]
    filled = [cell for cell in cells if cell]
    return filled if len(filled) >= columns else cells


def _require_width(path: str | Path, rows: list[tuple[int, list[str]]], required: int) -> None:
    """A row has the required cells alone, or as many as the widest. Otherwise its columns may have moved."""
    widest_at, widest = max(rows, key=lambda row: len(row[1]), default=(0, []))
    for at, cells in rows:
        if len(cells) < required:
            raise ValueError(f"{path}, line {at}: expected {required} numbers in {' '.join(cells)[:60]!r}.")
        if len(cells) not in (required, len(widest)):
            raise ValueError(
                f"{path}, line {at}: {len(cells)} cells, but line {widest_at} has {len(widest)}."
            )


def _number(path: str | Path, at: int, name: str, cell: str) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = np.nan
    if name in ("tail", "head", "origin", "destination"):
        wanted, good = "a whole number from 1", value >= 1 and value.is_integer()
    elif name == "capacity":
        wanted, good = "a positive number or inf", value > 0
    elif name in ("toll", "volume"):
        wanted, good = "a finite number", np.isfinite(value)
    else:
        wanted, good = "a finite number, 0 or more", 0 <= value < np.inf
    if not good:
        raise ValueError(
            f"{path}, line {at}: the {name} is {repr(cell[:60]) if cell else 'blank'}, not {wanted}."
        )
    return value
