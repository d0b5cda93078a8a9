"""Tables of text as console, Markdown and LaTeX output. The first row is the head."""

import re
import textwrap
from collections.abc import Sequence

_CONSOLE_WIDTH = 100
Rows = Sequence[Sequence[str]]
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "\n": " ",
} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


def console(rows: Rows) -> str:
    """Return aligned columns. Those that do not fit continue below, with the first repeated."""
    first, *others = (
        _aligned(head, cells, number)
        for number, (head, *cells) in enumerate(zip(*rows, strict=True))
    )
    blocks = [[first]]
    for column in others:
        width = sum(len(x[0]) + 2 for x in blocks[-1]) + len(column[0])
        if width > _CONSOLE_WIDTH and len(blocks[-1]) > 1:
            blocks.append([first])
        blocks[-1].append(column)
    return "\n\n".join(map(_side_by_side, blocks))


def _aligned(head: str, cells: list[str], number: int) -> list[str]:
    """Return a column's lines at one width, with the head wrapped to that of the cells."""
    lines = textwrap.wrap(head, max([8, *map(len, cells)]), break_long_words=False) + cells
    width = max(map(len, lines))
    return [line.rjust(width) if number else line.ljust(width) for line in lines]


def _side_by_side(columns: list[list[str]]) -> str:
    height = max(map(len, columns))
    padded = ([" " * len(x[0])] * (height - len(x)) + x for x in columns)
    return "\n".join(map("  ".join, zip(*padded, strict=True)))


def markdown(rows: Rows) -> str:
    """Return a Markdown table."""
    rows = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    cells = ([re.sub(r"([|<])", r"\\\1", cell) for cell in row] for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)


def latex(rows: Rows) -> str:
    """Return a `tabular` that needs no package."""
    escapes = str.maketrans(_LATEX)
    head, *body = (" & ".join(cell.translate(escapes) for cell in row) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
