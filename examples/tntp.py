"""Reads road networks in the TNTP text format of the Transportation Networks for Research Core Team.

Columns are taken by their titles. A file without titles has the format's order, which is that of `COLUMNS`.
"""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

COLUMNS = ("tail", "head", "capacity", "length", "free-flow time", "B", "power", "speed", "toll", "type")
REQUIRED = 7  # a link may end after its power
FLOW_COLUMNS = ("tail", "head", "volume", "cost")
# How each column may be titled, in lower case and without its unit. A space also matches "_" and "-".
TITLES = {
    "tail": "(init|initial|tail|from)( ?node)?",
    "head": "(term|terminal|head|to)( ?node)?",
    "capacity": "capacity",
    "length": "length",
    "free-flow time": "free ?flow( ?(travel )?time)?|fft+|fft?ime",
    "B": "b",
    "power": "power",
    "speed": "speed( ?limit)?",
    "toll": "toll",
    "type": "(link ?)?type",
    "volume": "volume|flow",
    "cost": "cost",
}
HEADERS = (
    "NUMBER OF LINKS",
    "NUMBER OF ZONES",
    "FIRST THRU NODE",
    "TOTAL OD FLOW",
    "TOLL FACTOR",
    "DISTANCE FACTOR",
)
NOT_STATED = "-1"  # some published headers have this in place of a count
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
    labels: np.ndarray | None = None  # each node's number in the file, if the nodes were renumbered

    @property
    def nodes(self) -> int:
        return max(int(self.tail.max()) + 1, int(self.head.max()) + 1, len(self.demand))

    @property
    def surcharge(self) -> np.ndarray:
        return np.zeros(len(self.tail)) + self.toll_weight * self.toll + self.length_weight * self.length

    def label(self, node: int) -> int:
        """The node's number in the file."""
        return int(node + 1 if self.labels is None else self.labels[node])


class Line(NamedTuple):
    path: str | Path
    number: int
    text: str

    def error(self, reason: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {reason}")


class File(NamedTuple):
    """The `<KEY> value` headers that matter, the comments above the data, and the lines of data."""

    path: str | Path
    header: dict[str, float]
    comments: list[Line]
    lines: list[Line]


class Trip(NamedTuple):
    line: Line
    origin: int
    destination: int
    demand: float


def read(
    net: str | Path,
    trips: str | Path,
    *,
    toll_weight: float | None = None,
    length_weight: float | None = None,
) -> Network:
    """Read a network and its trips. Raises ValueError, with the file and line, for anything that is not TNTP.

    Tolls and lengths cost nothing unless they are given weights. Leaving out a toll, or a weight that the
    file states, gives a warning, which a weight of 0 turns off. A link of capacity 0 is closed and is left
    out with a warning, unless its B is 0 too, so that its capacity plays no part.
    """
    net_file = _read_file(net)
    trips_file = _read_file(trips)
    links = _read_links(net_file)
    ends = np.array([links["tail"], links["head"]], dtype=int)
    first_through = int(net_file.header.get("FIRST THRU NODE", 1))
    has_gaps = ends.max() > max(ends.size, net_file.header.get("NUMBER OF ZONES", 0))
    if has_gaps:
        listed_trips = _read_trips(trips_file)
        labels = _renumber(ends, listed_trips, first_through)
    else:
        listed_trips = _read_trips(trips_file, _zone_count(net_file, trips_file) or int(ends.max()))
        labels = np.arange(1, 1 + max(ends.max(), *(max(t.origin, t.destination) for t in listed_trips)))
    node_of = {label: node for node, label in enumerate(labels.tolist())}
    tail, head = (np.array([node_of[label] for label in row.tolist()]) for row in ends)
    network = Network(
        tail,
        head,
        links["capacity"],
        links["free-flow time"],
        links["B"],
        links["power"],
        _demand_matrix(listed_trips, node_of),
        first_through=int(np.count_nonzero(labels < first_through)),
        length=links["length"],
        toll=links["toll"],
        toll_weight=toll_weight or 0.0,
        length_weight=length_weight or 0.0,
        labels=labels if has_gaps else None,
    )
    if not np.all(np.isfinite(network.surcharge) & (network.free_time + network.surcharge >= 0)):
        raise ValueError(f"With these weights, a link of {net} has a cost that is negative or not finite.")
    header = net_file.header
    if toll_weight is None and links["toll"].any():
        stated = f" (the file states {header['TOLL FACTOR']})" if "TOLL FACTOR" in header else ""
        count = np.count_nonzero(links["toll"])
        message = f"The tolls on {count} links of {net} are left out. Give a toll_weight{stated}."
        warnings.warn(message, stacklevel=2)
    if length_weight is None and header.get("DISTANCE FACTOR"):
        advice = f"Give length_weight={header['DISTANCE FACTOR']} to use it."
        warnings.warn(f"The distance factor of {net} is left out. {advice}", stacklevel=2)
    return network


def read_flows(path: str | Path) -> np.ndarray:
    """The Volume column of a flow file."""
    rows = _read_table(_read_file(path), FLOW_COLUMNS, required=3)
    return np.array([_number(line, "volume", cells["volume"]) for line, cells in rows])


def _read_links(file: File) -> dict[str, np.ndarray]:
    """The required columns and the toll, for the open links."""
    rows = _read_table(file, COLUMNS, REQUIRED)
    if not rows or len(rows) != file.header.get("NUMBER OF LINKS", len(rows)):
        stated = file.header.get("NUMBER OF LINKS", "some")
        raise ValueError(f"{file.path} has {len(rows)} links, but should have {stated}.")
    links = []
    closed = []
    for line, cells in rows:
        capacity = _number(line, "capacity", cells["capacity"])
        if capacity == 0 and _number(line, "B", cells["B"]) > 0:
            closed.append(line)
            continue
        if _float(cells["free-flow time"]) == math.inf and _float(cells["length"]) == 0:
            raise line.error(
                "the free-flow time is 'inf' on a link of length 0. The column may hold speed / length, as "
                "it does in the published Munich file. Replace it by length / speed."
            )
        link = {name: _number(line, name, cells[name]) for name in COLUMNS[:REQUIRED]}
        link["capacity"] = capacity or math.inf
        link["toll"] = _number(line, "toll", cells.get("toll") or "0")
        links.append(link)
    if not links:
        raise ValueError(f"Every link of {file.path} has capacity 0.")
    if closed:
        message = f"{len(closed)} links of {file.path} have capacity 0, and are left out as closed."
        warnings.warn(f"{message} The first is on line {closed[0].number}.", stacklevel=3)
    return {name: np.array([link[name] for link in links]) for name in links[0]}


def _read_trips(file: File, last_zone: float = math.inf) -> list[Trip]:
    trips = []
    origin = None
    for line in file.lines:
        if line.text.lower().startswith("origin"):
            origin = int(_number(line, "origin", line.text[len("origin") :].strip(" \t;:")))
            continue
        for entry in filter(str.strip, line.text.split(";")):
            cells = entry.replace(":", " ").split()
            if len(cells) != 2:
                raise line.error(f"expected 'destination : trips;' in {entry.strip()[:60]!r}.")
            if origin is None:
                raise line.error(f"{entry.strip()[:60]!r} comes before the first 'Origin'.")
            destination = int(_number(line, "destination", cells[0]))
            if max(origin, destination) > last_zone:
                raise line.error(f"{entry.strip()!r} is no trip between zones 1 to {last_zone}.")
            trips.append(Trip(line, origin, destination, _number(line, "demand", cells[1])))
    total = sum(trip.demand for trip in trips)
    if not total or abs(total - file.header.get("TOTAL OD FLOW", total)) > TOTAL_ACCURACY * total:
        stated = file.header.get("TOTAL OD FLOW", "some")
        raise ValueError(f"{file.path} has {total:g} trips, but should have {stated}.")
    return trips


def _zone_count(net_file: File, trips_file: File) -> float | None:
    """The number of zones, if it is stated. The files must agree on it."""
    net_zones = net_file.header.get("NUMBER OF ZONES")
    zones = trips_file.header.get("NUMBER OF ZONES", net_zones)
    if net_zones is not None and zones != net_zones:
        pair = f"{trips_file.path} has {zones} zones, but the network has {net_zones}."
        raise ValueError(f"{pair} Are they a pair?")
    return zones


def _renumber(ends: np.ndarray, trips: list[Trip], first_through: int) -> np.ndarray:
    """The labels of the nodes, in a new order: those with no through traffic, the other zones, the rest."""
    labels = set(ends.ravel().tolist())
    zones = set()
    for trip in trips:
        for zone in (trip.origin, trip.destination):
            if zone not in labels:
                raise trip.line.error(f"the zone {zone} is not on any open link.")
            zones.add(zone)
    return np.array(sorted(labels, key=lambda label: (label >= first_through, label not in zones, label)))


def _demand_matrix(trips: list[Trip], node_of: dict[int, int]) -> np.ndarray:
    origins = [node_of[trip.origin] for trip in trips]
    destinations = [node_of[trip.destination] for trip in trips]
    zones = 1 + max(*origins, *destinations)
    demand = np.zeros((zones, zones))
    np.add.at(demand, (origins, destinations), [trip.demand for trip in trips])
    np.fill_diagonal(demand, 0.0)
    return demand


def _read_file(path: str | Path) -> File:
    """Split a file into its parts. `~` starts a comment."""
    data = Path(path).read_bytes()
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    file = File(path, {}, [], [])
    for number, text in enumerate(data.decode(encoding, errors="replace").splitlines(), 1):
        content, _, comment = text.partition("~")
        line = Line(path, number, content.strip().rstrip("; \t\x1a"))
        tagged = re.fullmatch(r"<(.+?)>(.*)", line.text)
        if tagged:
            key = " ".join(tagged[1].upper().split())
            if key in HEADERS and tagged[2].strip() != NOT_STATED:
                value = _number(line, f"<{key}>", tagged[2].strip())
                file.header[key] = int(value) if value.is_integer() else value
        elif line.text:
            file.lines.append(line)
        elif comment and not file.lines:
            file.comments.append(Line(path, number, comment))
    return file


def _read_table(file: File, columns: tuple[str, ...], required: int) -> list[tuple[Line, dict[str, str]]]:
    """Each line of data with its cells by column. The first `required` columns are in every row."""
    lines = file.lines
    candidates = file.comments
    if lines and _titles(lines[0], columns):  # the titles need not be in a comment
        candidates = lines[:1]
        lines = lines[1:]
    title_line = next((line for line in reversed(candidates) if _titles(line, columns)), None)
    names = list(columns) if title_line is None else _titles(title_line, columns)
    rows = [(line, _cells(line.text, max(len(names), len(columns)))) for line in lines]
    if not rows:
        return []
    widest_line, widest = max(rows, key=lambda row: len(row[1]))
    if title_line is not None:
        names = _checked_titles(title_line, names, columns, required, len(widest))
    least_width = 1 + max(map(names.index, columns[:required]))
    for line, cells in rows:
        if len(cells) < least_width:
            raise line.error(f"expected {least_width} numbers in {' '.join(cells)[:60]!r}.")
        if len(cells) not in (least_width, len(widest)):  # a cell is missing, so the others may have moved
            raise line.error(f"{len(cells)} cells, but line {widest_line.number} has {len(widest)}.")
    return [(line, dict(zip(names, cells, strict=False))) for line, cells in rows]


def _titles(line: Line, columns: tuple[str, ...]) -> list[str]:
    """The column that each title names, or an unknown title itself. Empty if these are no titles."""
    text = re.sub(r"\(.*?\)|\[.*?\]", "", line.text.lower()).strip("~;: \t")
    if "\t" in text or ";" in text:
        titles = re.split("[\t;]", text)
    else:  # only a known title can be told to have several words
        known = "|".join(TITLES.values())
        titles = [match[0] for match in re.finditer(rf"(?:{known})(?!\S)|\S+", " ".join(text.split()))]
    names = []
    for title in filter(None, (" ".join(re.split(r"[\s_:-]+", title)).strip() for title in titles)):
        names.append(next((name for name in columns if re.fullmatch(TITLES[name], title)), title))
    known_count = sum(name in columns for name in names)
    is_other_comment = known_count < 3 or 2 * known_count <= len(names)
    return [] if is_other_comment else names


def _checked_titles(
    line: Line, names: list[str], columns: tuple[str, ...], required: int, width: int
) -> list[str]:
    """The name of each column, if the titles leave no doubt about rows that have `width` cells."""
    for name in columns:
        if names.count(name) > 1:
            raise line.error(f"two columns are titled as the {name}.")
    shared = min(len(names), width)
    if tuple(names[:shared]) == columns[:shared]:
        return list(columns)
    for name in columns[:required]:
        if name not in names:
            raise line.error(f"no column is titled as the {name}. The titles are {', '.join(names)}.")
    if len(names) != width:
        raise line.error(f"{len(names)} titles, but the rows have {width} cells.")
    return names


def _cells(text: str, width: int) -> list[str]:
    """Two tabs or semicolons in a row enclose a blank cell, unless the row has `width` cells without it."""
    cells = [word for cell in re.split("[\t;]", text) for word in cell.split() or [""] if word != ":"]
    filled = [cell for cell in cells if cell]
    return filled if len(filled) >= width else cells


def _float(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _number(line: Line, name: str, cell: str) -> float:
    """The cell's value, if it is one that this column may have."""
    value = _float(cell)
    if name in ("tail", "head", "origin", "destination"):
        wanted = "a whole number from 1"
        is_valid = 1 <= value < 2**53 and value.is_integer()
    elif name == "capacity":
        wanted = "a number, 0 or more, or inf"
        is_valid = value >= 0
    elif name in ("toll", "volume"):
        wanted = "a finite number"
        is_valid = math.isfinite(value)
    else:
        wanted = "a finite number, 0 or more"
        is_valid = 0 <= value < math.inf
    if not is_valid:
        raise line.error(f"the {name} is {repr(cell[:60]) if cell else 'blank'}, not {wanted}.")
    return value
