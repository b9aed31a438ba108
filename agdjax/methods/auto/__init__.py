"""The default solver."""

from agdjax.methods.auto._method import Auto, auto

__all__ = ["Auto", "auto"]
