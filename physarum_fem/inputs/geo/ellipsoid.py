"""The ellipsoid WGS 84, and Gauss's conformal mapping of it onto a sphere.

The other ellipsoids in use differ from WGS 84 by less than 1e-4, so it stands for all of them.
"""

import math
from collections.abc import Sequence

import numpy as np

from physarum_fem.base.arrays import FloatArray

# The shape of WGS 84, and its mean radius. The radii are in metres.
EQUATORIAL_RADIUS = 6_378_137.0
ECCENTRICITY = 0.0818191908426215
MEAN_RADIUS = 6_371_008.8
# The number of fixed-point iterations for a latitude. Each one multiplies the error by at most the
# eccentricity squared, 0.0067, so five leave an error of about 1e-11 radians.
LATITUDE_ITERATIONS = 5


class ConformalSphere:
    """Gauss's conformal sphere, which fits the ellipsoid best at one central latitude.

    Latitudes on the ellipsoid are in degrees, and latitudes on the sphere are in radians.

    Attributes:
        longitude_ratio: a difference of longitudes on the sphere, over that on the ellipsoid.
        radius: the radius of the sphere in metres.
    """

    def __init__(self, central_latitude: float) -> None:
        sine = math.sin(math.radians(central_latitude))
        e2 = ECCENTRICITY**2
        self.longitude_ratio = math.sqrt(1 + e2 * (1 - sine**2) ** 2 / (1 - e2))
        self.radius = EQUATORIAL_RADIUS * math.sqrt(1 - e2) / (1 - e2 * sine**2)
        self._centre = math.asin(sine / self.longitude_ratio)
        # The isometric latitude on the sphere is an affine function of that on the ellipsoid.
        on_sphere = math.asinh(math.tan(self._centre))
        self._shift = on_sphere - self.longitude_ratio * _isometric_latitude(central_latitude)

    def from_ellipsoid(self, latitude: FloatArray) -> FloatArray:
        """The latitudes on the sphere that belong to latitudes on the ellipsoid."""
        isometric = self.longitude_ratio * _isometric_latitude(latitude) + self._shift
        return np.arctan(np.sinh(isometric))

    def to_ellipsoid(self, latitude: FloatArray) -> FloatArray:
        """The inverse of `from_ellipsoid`, by a fixed-point iteration on the latitude's sine."""
        isometric = (np.arcsinh(np.tan(latitude)) - self._shift) / self.longitude_ratio
        sine = 0.0
        for _ in range(LATITUDE_ITERATIONS):
            artanh_of_sine = isometric + ECCENTRICITY * np.arctanh(ECCENTRICITY * sine)
            sine = np.tanh(artanh_of_sine)
        return np.degrees(np.arctan(np.sinh(artanh_of_sine)))

    def rotate(self, vector: Sequence[FloatArray], sign: int) -> list[FloatArray]:
        """Rotate vectors (east, north, up) about the east axis by the central latitude.

        With sign = 1, the centre moves to (0, 0, 1). With sign = -1, it moves back.
        """
        east, north, up = vector
        cosine = math.cos(self._centre)
        sine = sign * math.sin(self._centre)
        return [east, cosine * north - sine * up, sine * north + cosine * up]


def _isometric_latitude(degrees: FloatArray | float) -> FloatArray:
    """The isometric latitude on the ellipsoid, which is the northing of Mercator's projection."""
    angle = np.radians(np.clip(degrees, -90, 90))
    return np.arcsinh(np.tan(angle)) - ECCENTRICITY * np.arctanh(ECCENTRICITY * np.sin(angle))


def unit_vector(longitude: FloatArray, latitude: FloatArray) -> list[FloatArray]:
    """Points of the unit sphere, given their angles in radians.

    The three components point east, north and up, as seen from longitude 0 on the equator.
    """
    cosine = np.cos(latitude)
    return [cosine * np.sin(longitude), np.sin(latitude), cosine * np.cos(longitude)]
