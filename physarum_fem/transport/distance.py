"""The earth mover's distance between two arrays, and its result in the caller's units."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.errors import log_once
from physarum_fem.inputs.converters import anything, array
from physarum_fem.inputs.rasters.pixels import Picture
from physarum_fem.inputs.validation import validated
from physarum_fem.solvers.bounds import Bounds
from physarum_fem.transport.bounds import distance_bounds
from physarum_fem.transport.comparison import DEFAULT_MAX_DISTANCE_CELLS, Comparison
from physarum_fem.transport.lattice import Lattice, Simplices
from physarum_fem.transport.level import LevelSolution
from physarum_fem.transport.pixel_sums import pixel_means


class Distance:
    """The earth mover's distance from `a` to `b`, as `wasserstein` returns it.

    `float(result)` gives the distance alone. The properties `potential` and `flux` have only the
    detail that the distance needed, so ask for a finer `accuracy` to get more.

    Attributes:
        distance: the least cost of the transport, in mass x length x cost.
        error: an estimate of the relative error of the distance.
        converged: whether `error` is within the accuracy.
        shortfall: the text of the warning if the accuracy was missed, and otherwise None.
        bounds: the guaranteed bounds `lower` and `upper`, or None unless they were asked for.
        cells: the number of cells in the last mesh, or zero if the arrays are equal.

    Example:
        >>> import physarum_fem as pf
        >>> result = pf.wasserstein([1, 0, 0, 0], [0, 0, 0, 1], bounds=True)
        >>> round(result.distance, 2), result.converged
        (3.0, True)
        >>> bool(result.bounds.lower <= 3 <= result.bounds.upper)
        True
        >>> result.flux[:, 0].round(1).tolist()
        [0.5, 1.0, 1.0, 0.5]
    """

    # The number of columns by which the solver's arrays are rolled. Older pickles lack it.
    _shift = 0

    def __init__(self, comparison: Comparison, bounds: bool) -> None:
        estimate, mass_unit = comparison.estimate(0, 1, progress=True)
        self.distance = 0.0
        self.error = 0.0
        self.converged = True
        self.shortfall: str | None = None
        self.bounds = Bounds(0.0, 0.0) if bounds else None
        self.cells = 0
        # Pickles store the private attributes too, so their names and contents must stay.
        self._shape = comparison.shape
        self._axes = comparison.axes
        self._shift = comparison.shift
        # The arguments of `pixel_means`, which runs only when a field is asked for.
        self._solved: tuple[Lattice, Simplices, FloatArray, FloatArray, FloatArray] | None = None
        # The components and the masses that fix the constant in the potential, unless a leak does.
        self._gauge: tuple[IntArray | None, FloatArray] | None = None
        if estimate is None:
            return

        pressure_unit = comparison.pressure_unit
        self.distance = estimate.distance * pressure_unit * mass_unit
        self.error = estimate.error
        self.cells = estimate.level.cells.count
        if bounds:
            lower, upper = distance_bounds(estimate, comparison.accuracy)
            if comparison.geographic is not None:
                least, largest = comparison.geographic.stretch_range
                lower *= least
                upper *= largest
            self.bounds = Bounds(
                lower * pressure_unit * mass_unit, upper * pressure_unit * mass_unit
            )
            self.distance = float(np.clip(self.distance, *self.bounds))
        self._store_fields(comparison, estimate.level, mass_unit)
        self.converged = self.error <= comparison.accuracy
        if not self.converged:
            self.shortfall = comparison.accuracy_warning(
                "The distance", self.error, stalled=estimate.stalled
            )

    def __float__(self) -> float:
        return self.distance

    def __repr__(self) -> str:
        warning = "" if self.converged else ", not converged"
        return f"<Distance {self.distance:.7g}, error {self.error:.1e}{warning}>"

    @cached_property
    def potential(self) -> FloatArray:
        """The Kantorovich potential, with the shape of the arrays, in length x cost.

        It is the derivative of the distance by the mass of each pixel of `a`, after `a` is scaled.
        Without a leak, its mean weighted by `a` is zero in each component of the mask. It is zero
        on a masked pixel.
        """
        if self._solved is None:
            return np.zeros(self._shape)
        potential = np.roll(self._on_pixels[0].reshape(self._shape), -self._shift, axis=-1)
        if self._gauge is None:
            return potential
        components, masses = self._gauge
        if components is None:
            components = np.ones(self._shape, dtype=int)
        weighted_sums = np.bincount(components.ravel(), (potential * masses).ravel())
        total_masses = np.bincount(components.ravel(), masses.ravel())
        means = weighted_sums / np.where(total_masses > 0, total_masses, 1)
        return potential - means[components]

    @cached_property
    def flux(self) -> FloatArray:
        """The mass that crosses a unit of cross-section, as a mean over each pixel.

        It has one more axis than the arrays, and `flux[..., k]` is the component along axis k.
        """
        flux = np.zeros((*self._shape, len(self._shape)))
        if self._solved is not None:
            flux[..., self._axes] = self._on_pixels[1].reshape(*self._shape, -1)
        return np.roll(flux, -self._shift, axis=-2)

    @cached_property
    def _on_pixels(self) -> tuple[FloatArray, FloatArray]:
        assert self._solved is not None
        return pixel_means(*self._solved)

    def _store_fields(self, comparison: Comparison, level: LevelSolution, mass_unit: float) -> None:
        """Keep only the mesh and the fields of the last level, in the caller's units."""
        # The ratio of the two volumes of a pixel also accounts for the axes that the solver omits.
        solver_volume = (comparison.spacing / comparison.length_unit)[self._axes].prod()
        flux_unit = mass_unit * comparison.length_unit * solver_volume / comparison.spacing.prod()
        self._solved = (
            comparison.lattice,
            level.cells.mesh,
            level.pressure * comparison.pressure_unit,
            level.gradient * comparison.pressure_unit,
            level.flux * flux_unit,
        )
        if not comparison.leak:
            self._gauge = (comparison.components, comparison.masses[0])


@validated(a=anything, b=anything, spacing=array, mask=anything, cost=anything)
def wasserstein(
    a: Picture,
    b: Picture,
    spacing: ArrayLike = 1.0,
    mask: Picture | None = None,
    cost: Picture = 1.0,
    leak: float | None = None,
    accuracy: float = 1e-3,
    bounds: bool = False,
    *,
    max_cells: int = DEFAULT_MAX_DISTANCE_CELLS,
) -> Distance:
    """The Wasserstein-1 distance, or earth mover's distance, between two arrays of masses.

    The distance is the least cost of carrying the mass of `a` onto `b`. It is computed on a mesh
    that is refined until the estimated error meets the accuracy. The call is not collective: under
    MPI, each rank that makes it solves the whole problem.

    Args:
        a, b: two arrays of the same shape with one to three axes, or pictures, or their files. Each
            pixel's mass is spread uniformly over the pixel, and must not be negative.
        spacing: the size of a pixel, or its size along each axis. It sets the unit of length.
            Between rasters in degrees, the default gives a distance in metres.
        mask: an array of the same shape that is true where mass may travel.
        cost: the cost of carrying a unit of mass over a unit of length, as one number or as an
            array of the same shape.
        leak: a length. If it is given, mass may vanish or appear anywhere, at the cost of a path of
            this length, and the arrays are not scaled. Otherwise each is scaled to a mass of one.
        accuracy: the relative error to reach. If it is missed, a warning and the result say so.
        bounds: whether to compute guaranteed bounds as well.
        max_cells: the largest number of cells in a mesh. With a leak, each cell counts twice.

    Returns:
        The distance in mass x length x cost, with its estimated error, its potential and its flux.

    Raises:
        InputError: the arrays do not match, a mass or a cost is not valid, or, without a leak, the
            two arrays have different masses in some component of the mask.
        ConvergenceError: rounding errors stopped the solver on the first mesh.

    Example:
        A block that moves by 3 pixels along one axis and 4 along the other travels 5 pixels.

        >>> import numpy as np
        >>> import physarum_fem as pf
        >>> a = np.zeros((8, 8))
        >>> a[:4, :4] = 1
        >>> b = np.roll(a, (3, 4), axis=(0, 1))
        >>> round(pf.wasserstein(a, b).distance, 1)
        5.0
    """
    comparison = Comparison({"a": a, "b": b}, spacing, mask, cost, leak, accuracy, max_cells)
    result = Distance(comparison, bounds)
    if result.shortfall:
        log_once(MPI.COMM_SELF, result.shortfall)
    return result
