"""This release's number, and which other releases it can work with."""

VERSION = "0.1.0"


def is_compatible(other: str) -> bool:
    """Releases that differ only in their last number compute the same."""
    return other.split(".")[:2] == VERSION.split(".")[:2]
