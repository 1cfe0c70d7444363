"""What a result has to say of itself, as data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """A reason for the verdict, or a note. Go by its code: its words may change."""

    code: str
    """One of those that docs/reference.md lists."""
    text: str
    fault: bool = True
    """Whether it withholds trust."""
