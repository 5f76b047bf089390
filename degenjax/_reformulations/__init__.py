"""Rewrites what `complementarity` holds as rows, pairs and auxiliary variables."""

from degenjax._reformulations._choices import Choices, Kind, Pairs, ranks
from degenjax._reformulations._layout import Layout
from degenjax._reformulations._part import Rows, Sides, Spec

__all__ = ["Choices", "Kind", "Layout", "Pairs", "Rows", "Sides", "Spec", "ranks"]
