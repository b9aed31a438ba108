"""What either kind of curvature offers. All lengths are scaled."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from agdjax._base._vector import Vector
from agdjax._curvature._face import Face
from agdjax._curvature._units import Map, Units


class Curvature(NamedTuple):
    units: Units
    face: Face
    product: Map  # with the Hessian of f
    precondition: Map  # an approximate solve on the face
    # Only a matrix shows these.
    is_concave: Array | bool  # somewhere along the face
    flat_part: Map | None  # of a vector: along the face, with faint curvature or none
    saddle: Callable[[Array], Vector] | None  # if it is wanted, a direction that is allowed and curves down, or zero
    model: Array | None = None  # the Hessian of f, made safely positive; zero if it is not convex
