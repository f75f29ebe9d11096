"""Readers, features, splits and synthetic generators. Nothing here imports Flower or torch."""

from .records import Records

__all__ = ["Records"]
