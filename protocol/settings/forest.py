"""The settings of distributed trees (Aminifar et al. 2021)."""

from pydantic import Field

from ..run_settings import RunSettings


class TreeSettings(RunSettings):
    """Settings of extremely randomised trees, and of ID3."""

    trees: int = Field(100, ge=1, le=5000)
    """extra_trees: how many trees are grown. id3 always grows one."""

    candidates: int | None = Field(None, ge=1, le=10_000)
    """extra_trees: splits tried at a node; by default the root of the number of features, at least 4."""

    min_leaf: int = Field(5, ge=1)
    """Trees: the fewest training records in a leaf."""

    max_depth: int = Field(64, ge=1, le=1000)
    """Trees: the most levels, each of which is one round."""
