"""The default solver."""

from agdjax.methods.auto._method import Auto, auto, has_model

__all__ = ["Auto", "auto", "has_model"]
