"""Users' text, kept as text wherever it is shown."""

from html import escape


def printable(value: object) -> str:
    """`value` on one line, with control characters and bytes that were not UTF-8 as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def as_html(value: object) -> str:
    return escape(printable(value))
