"""Reflections in a rectangular room, by the method of images.

A ray that is reflected by walls arrives as if it came straight from a mirror image of its source. Its amplitude is
multiplied by Fresnel's coefficient for each reflection. The antennas are vertically polarised, so the walls reflect the
field as transverse electric, and the floor and ceiling as transverse magnetic. That is exact for rays in a horizontal
or a vertical plane, and the usual approximation for the rest.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from rishil.model.arrays import IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.simulation import Room
from rishil_sim.hardware import Point


@dataclass(frozen=True, eq=False)
class Images:
    """A source and its mirror images, I in all. The source comes first."""

    places_m: RealArray  # (I, 3)
    reflections: IntArray  # (I, 3): how often the ray meets a wall across each axis

    @property
    def mirror(self) -> IntArray:
        """(I, 3): −1 on each axis along which the image is reversed, and otherwise 1."""
        return 1 - 2 * (self.reflections % 2)


def images_of(room: Room, source: Point) -> Images:
    """Mirrored copies of the room tile space. Copy n along an axis is |n| reflections away, and reversed for odd n."""
    copies = _copies(room.reflections)
    size, inside = np.subtract(room.max_m, room.min_m), np.subtract(source, room.min_m)
    return Images(room.min_m + copies * size + np.where(copies % 2, size - inside, inside), np.abs(copies))


def reflection_factor(room: Room, reflections: IntArray, directions: RealArray) -> RealArray:
    """The product of Fresnel's coefficients, (I, N), for rays along the unit vectors `directions`, (3, I, N).

    With θ the angle from the wall's normal, ε the permittivity and r = √(ε − sin²θ):

        transverse electric: (cos θ − r) / (cos θ + r)        transverse magnetic: (ε cos θ − r) / (ε cos θ + r)

    In a box, cos θ is the same at every wall across one axis: it is the ray's component along that axis.
    """
    factor = np.ones(directions.shape[1:])
    for axis, weight in enumerate((1.0, 1.0, room.permittivity)):
        reflected = reflections[:, axis] > 0
        cosine = np.abs(directions[axis, reflected])
        root = np.sqrt(room.permittivity - 1 + cosine**2)
        coefficient = (weight * cosine - root) / (weight * cosine + root)
        for count in range(1, room.reflections + 1):
            factor[reflections[:, axis] >= count] *= coefficient[reflections[reflected, axis] >= count]
    return factor


def check_inside(room: Room, point: Point, name: str) -> None:
    if not all(low < x < high for low, x, high in zip(room.min_m, point, room.max_m, strict=True)):
        where = ", ".join(f"{x:.4g}" for x in point)
        raise InputError(f"{name} ({where}) is outside the room; move it, or widen `room` under [simulation]")


@cache
def _copies(most_reflections: int) -> IntArray:
    steps = range(-most_reflections, most_reflections + 1)
    by_order = sorted((sum(map(abs, copy)), copy) for copy in product(steps, repeat=3))
    return np.array([copy for order, copy in by_order if order <= most_reflections])
