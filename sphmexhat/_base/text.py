"""Text that is safe to show."""


def printable(text: str) -> str:
    """With control characters spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def literal(text: str) -> str:
    """Users' text, safe from being read as mathematics."""
    return printable(text).replace("$", r"\$")
