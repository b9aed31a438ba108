"""What either kind of curvature offers. All lengths are scaled."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from agdjax._base._vector import Vector
from agdjax._curvature._face import Face
from agdjax._curvature._units import Map, Units


class Factors(NamedTuple):
    """What it takes a factorisation to know."""

    precondition: Map  # an approximate solve on the face
    # Only a matrix shows these.
    is_concave: Array | bool = False  # somewhere along the face
    flat_part: Map | None = None  # of a vector: along the face, with faint curvature or none
    way_down: Vector | None = None  # in a thorough survey, a direction that is allowed and curves down; or zero
    model: Array | None = None  # the Hessian of f, raised to be safely positive if it is convex
    is_convex: Array | bool = False


class Curvature(NamedTuple):
    product: Map  # with the Hessian of f, not scaled
    release: int  # as `face_at` takes it
    factors: Callable[[Units, Face, Array, Array], Factors]  # given too whether a step is taken, and is thorough
