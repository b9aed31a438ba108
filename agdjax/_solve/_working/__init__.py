"""Working sets: where the term holds most variables still, f reads only the other variables' columns of its data."""

from agdjax._solve._working._plan import proceed

__all__ = ["proceed"]
