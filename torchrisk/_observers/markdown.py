"""Text and tables for TensorBoard, which renders all that it is given as Markdown."""

import re
from typing import Any

# What is markup anywhere, and any first character that could open a list, a heading or a block.
_MARKUP = re.compile(r"[\\`*_\[<>&|]|^[^A-Za-z]")


def literal(words: str) -> str:
    """Markdown that shows those words as they are, in a paragraph or in a table's cell."""
    # A backslash does not escape HTML, and a character reference escapes everything.
    lines = (_MARKUP.sub(lambda found: f"&#{ord(found[0])};", line) for line in words.splitlines())
    return "<br>".join(lines)


def table(header: list[str], lines: list[list[Any]]) -> str:
    """A table of names and numbers."""
    rows = [map(_cell, header), ["---"] * len(header), *(map(_cell, line) for line in lines)]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return literal(value)
    exact = isinstance(value, int) or (value.is_integer() and abs(value) < 2**53)
    return str(int(value)) if exact else f"{value:.4g}"
