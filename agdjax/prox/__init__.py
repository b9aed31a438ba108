"""Non-smooth terms: penalties, constraints, and ways to build more."""

from agdjax.prox._term import Term

__all__ = ["Term"]
