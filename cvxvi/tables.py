"""A table of strings, as aligned text for a terminal and as HTML for a notebook."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Table:
    """Rows of formatted cells. Every string is escaped on its way into HTML.

    Attributes:
        header: The titles of the columns, or nothing for a table without titles.
        rows: The cells of each row.
        left: The positions of the columns that are aligned left. The others hold numbers, and align right.
        note: A line to show under the table.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Collection[int] = (0,)
    note: str = ""

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = []
        for row in rows:
            cells = [
                cell.ljust(widths[column]) if column in self.left else cell.rjust(widths[column])
                for column, cell in enumerate(row)
            ]
            lines.append("  ".join(cells).rstrip())
        if self.note:
            lines.append(self.note)
        return "\n".join(lines)

    def html(self) -> str:
        # The classes keep MathJax from typesetting a name that holds dollar signs.
        lines = ['<table class="tex2jax_ignore mathjax_ignore">']
        if self.note:
            lines.append(f'<caption style="caption-side: bottom">{escape(self.note)}</caption>')
        if self.header:
            lines.append(f"<thead>{self._html_row(self.header, 'th')}</thead>")
        lines.append("<tbody>")
        lines.extend(self._html_row(row, "td") for row in self.rows)
        lines.append("</tbody></table>")
        return "\n".join(lines)

    def _html_row(self, row: Sequence[str], tag: str) -> str:
        cells = []
        for column, cell in enumerate(row):
            side = "left" if column in self.left else "right"
            cells.append(f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"
