"""Scores as an HTML table."""

import math
from collections.abc import Sequence
from html import escape

Row = tuple[str, Sequence[float], int, str]
"""A metric's key, its value on each split, its significant digits and its unit."""


def scores_table(
    caption: str, splits: Sequence[str], rows: Sequence[Row], notes: Sequence[str]
) -> str:
    """The table, with the first row in bold and `notes` below it. All text is escaped."""
    lines = [f"<p><b>{escape(caption)}</b></p>"]
    if rows:
        head = "".join(f"<th>{escape(title)}</th>" for title in ("Metric", *splits, "Unit"))
        lines.append(f"<table><thead><tr>{head}</tr></thead><tbody>")
        for index, (key, values, digits, unit) in enumerate(rows):
            numbers = ["" if math.isnan(value) else f"{value:.{digits}g}" for value in values]
            cells = "".join(f"<td>{escape(text)}</td>" for text in (key, *numbers, unit))
            lines.append(
                f'<tr style="font-weight: bold">{cells}</tr>' if index == 0 else f"<tr>{cells}</tr>"
            )
        lines.append("</tbody></table>")
    lines += [f'<pre style="white-space: pre-wrap">{escape(note)}</pre>' for note in notes]
    return "\n".join(lines)
