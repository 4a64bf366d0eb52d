"""The report of a solve: a row for each entry of each variable and constraint."""

from __future__ import annotations

import bisect
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.tables import Table

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 60  # A longer report is shortened when it is shown, as a DataFrame is.
_END_ROWS = 3  # the rows that are then kept at each end of a long variable or constraint


@dataclass(frozen=True)
class Row:
    """One entry of a variable or a constraint. `Result.report` says what each field means."""

    name: str
    index: tuple[int, ...]
    lower: float
    value: float
    upper: float
    marginal: float
    error: float


_COLUMNS = [column.name for column in fields(Row)]


class Section(NamedTuple):
    """One variable or constraint. `numbers` has the five numbers of a `Row` for each column-major entry."""

    name: str
    shape: tuple[int, ...]
    numbers: Array

    def row(self, entry: int) -> Row:
        index = tuple(int(i) for i in np.unravel_index(entry, self.shape, order="F")) if self.shape else ()
        return Row(self.name, index, *self.numbers[entry].tolist())


class Report:
    """The rows that `Result.report` returns. Print it, loop over it, index it, or call `to_pandas`."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self._sections = sections
        self._starts = list(itertools.accumulate((len(section.numbers) for section in sections), initial=0))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[Row]:
        for section in self._sections:
            yield from map(section.row, range(len(section.numbers)))

    def __getitem__(self, key: Any) -> Any:
        """A row, or a list of rows for a slice."""
        if isinstance(key, slice):
            return [self[position] for position in range(len(self))[key]]
        position = range(len(self))[operator.index(key)]
        which = bisect.bisect_right(self._starts, position) - 1
        return self._sections[which].row(position - self._starts[which])

    def to_pandas(self) -> pandas.DataFrame:
        """All the rows, as a DataFrame with a column for each field.

        Raises:
            ImportError: If pandas is not installed.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas() needs pandas. Install it with: pip install pandas") from error
        return pandas.DataFrame([vars(row) for row in self], columns=_COLUMNS)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        positions = self._shown_positions()
        rows = []
        for previous, position in itertools.pairwise([-1, *positions]):
            if position > previous + 1:
                rows.append(["..."] + [""] * (len(_COLUMNS) - 1))
            rows.append(_cells(self[position]))
        note = ""
        if len(positions) < len(self):
            note = (
                f"{len(positions)} of {len(self)} rows are shown. Loop over the report, or call to_pandas()."
            )
        return Table(_COLUMNS, rows, left=(0, 1), note=note)

    def _shown_positions(self) -> list[int]:
        """All rows, or else the ends of each section. If those are still too many, the first and the last."""
        if len(self) <= _MOST_ROWS:
            return list(range(len(self)))
        positions: list[int] = []
        for start, stop in itertools.pairwise(self._starts):
            own = range(start, stop)
            is_short = len(own) <= 2 * _END_ROWS + 1  # The dots take a row too.
            positions.extend(own if is_short else [*own[:_END_ROWS], *own[-_END_ROWS:]])
        if len(positions) > _MOST_ROWS:
            return positions[: _MOST_ROWS // 3] + positions[-_MOST_ROWS // 3 :]
        return positions


def _cells(row: Row) -> list[str]:
    index = str(list(row.index)) if row.index else ""
    numbers = [_format(number, ".6g") for number in (row.lower, row.value, row.upper, row.marginal)]
    return [row.name, index, *numbers, _format(row.error, ".1e")]


def _format(number: float, specification: str) -> str:
    if math.isnan(number):
        return ""
    return "0" if number == 0 else format(number, specification)
