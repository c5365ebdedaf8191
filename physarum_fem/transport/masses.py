"""The reading and validation of the masses, the mask and the cost of a distance."""

import os
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.errors import InputError, counted, located, quiet, warn_about_input
from physarum_fem.inputs import converters
from physarum_fem.inputs.geo.maps import Chart
from physarum_fem.inputs.geo.systems import conversion, converted, system_name
from physarum_fem.inputs.rasters.pixels import read_array
from physarum_fem.inputs.rasters.placement import Placement, placement_of

# Numbers are evenly spaced if their steps agree to this relative tolerance. It is a round value
# that allows for labels that were written with few digits.
EVEN_STEP_TOLERANCE = 1e-3
# A table needs this number of rows before its first column is taken for an index. Fewer masses are
# too often evenly spaced by chance.
MIN_ROWS_FOR_INDEX = 4
# Two rasters lie in the same place if their corners agree to this fraction of their size. It is a
# round value that allows for the rounding of coordinates in a file's header.
SAME_PLACEMENT_TOLERANCE = 1e-6
# A picture is thresholded midway between its extreme shades only if they differ by more than this
# round value. Otherwise it is taken for one shade with noise, and is thresholded at 0.5.
MIN_MASK_SHADE_RANGE = 0.1


class PixelArray(NamedTuple):
    """An input array, with what its source tells about it.

    Attributes:
        name: the name of the argument or of the file, for messages.
        values: the values, with NaN for any that are missing.
        is_picture: whether the values are the shades of a picture, from 0 to 1.
        placement: where the array lies, if its file states that.
        labels: the labels along each axis, if the array came from pandas.
    """

    name: str
    values: FloatArray
    is_picture: bool = False
    placement: Placement | None = None
    labels: list[list[Any]] | None = None


def read_pixel_array(name: str, value: Any) -> PixelArray:
    """An argument that is an array of one to three axes, a picture, or the file of either."""
    placement = None
    labels = None
    if converters.is_path(value):
        value = converters.file_path(name, value)
        name = os.fspath(value)
        values, placement = _read_picture_or_file(name, value)
    elif isinstance(value, Image.Image):
        values, placement = _read_picture_or_file(name, value)
    else:
        values = np.ma.filled(converters.masked_array(name, value), np.nan)
        if converters.is_series(value) or converters.is_frame(value):
            labels = _checked_labels(name, value)
    if not 1 <= values.ndim <= 3:
        wanted = "an array of one to three axes, or the path of a picture"
        raise converters.refusal(name, wanted, value)
    if not values.size:
        raise InputError(f"{name} is empty: its shape is {_shape_text(values)}.")
    # `read_array` gives shades in single precision, and all other numbers are in double precision.
    is_picture = values.dtype == np.float32
    values = np.ascontiguousarray(values, dtype=float)
    return PixelArray(name, values, is_picture, placement, labels)


def _read_picture_or_file(name: str, source: Any) -> tuple[FloatArray, Placement | None]:
    """The values of a picture or a file, and its placement if it states one."""
    with located(name):
        placement = placement_of(source)
        values = read_array(source)
        if _has_index_column(values, is_table=name.lower().endswith((".csv", ".tsv", ".txt"))):
            raise InputError("its first column numbers its rows. Save the masses alone.")
    return values, placement


def _checked_labels(name: str, table: Any) -> list[list[Any]]:
    """The labels of a Series or a DataFrame. Numeric labels must be evenly spaced."""
    for axis in table.axes:
        if axis.dtype.kind in "iuf" and not _is_evenly_spaced(axis.to_numpy(float)):
            raise InputError(
                f"the labels of {name} are not in even steps, as pixels are. Reindex it, or "
                "give its values alone."
            )
    return [axis.tolist() for axis in table.axes]


def _has_index_column(values: FloatArray, *, is_table: bool) -> bool:
    """Whether the first column holds the positions or the numbers of the rows, and not masses."""
    if values.ndim != 2 or len(values) < MIN_ROWS_FOR_INDEX or values.shape[1] < 2:
        return False
    if not _is_evenly_spaced(values[:, 0]):
        return False
    if values.shape[1] == 2:
        return True
    counts_rows = values[0, 0] in (0, 1) and values[1, 0] == values[0, 0] + 1
    # If the second column is evenly spaced too, the table is more likely a ramp of masses.
    return is_table and counts_rows and not _is_evenly_spaced(values[:, 1])


def _is_evenly_spaced(numbers: FloatArray) -> bool:
    steps = np.diff(numbers)
    return bool(steps.all() and np.allclose(steps, steps[:1], rtol=EVEN_STEP_TOLERANCE, atol=0))


def require_same_grid(arrays: list[PixelArray]) -> None:
    """Refuse arrays whose shapes, labels or places differ. Warn if they look like RGB images."""
    first = arrays[0]
    for each in arrays:
        if each.values.shape != first.values.shape:
            raise InputError(
                f"{first.name} is {_shape_text(first.values)}, but {each.name} is "
                f"{_shape_text(each.values)}. Pad or resample them to one shape."
            )
    labelled = [each for each in arrays if each.labels is not None]
    for each in labelled:
        if each.labels != labelled[0].labels:
            raise InputError(
                f"{labelled[0].name} and {each.name} have different labels. Reindex them to the "
                "same labels."
            )
    _require_same_place(arrays)
    shape = first.values.shape
    if len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4 * shape[2]:
        warn_about_input(
            f"an array of {_shape_text(first.values)} is taken for a volume. If its last axis "
            "holds colours, sum over that axis first."
        )


def _require_same_place(arrays: list[PixelArray]) -> None:
    placed = [(each.name, each.placement) for each in arrays if each.placement is not None]
    if not placed:
        return
    # A raster that states a system is the one with which the others are compared.
    first_name, first = min(placed, key=lambda pair: pair[1].system is None)
    chart = Chart(first.system) if first.system else None
    tolerance = SAME_PLACEMENT_TOLERANCE * np.ptp(first.corners, axis=0).max()
    for name, placement in placed:
        with located(name), quiet():
            transformer = conversion(placement.system, chart)
        if np.abs(converted(placement.corners, transformer) - first.corners).max() > tolerance:
            systems = ""
            if transformer is not None:
                names = [system_name(str(each.system)) for each in (first, placement)]
                systems = f", in {names[0]} and {names[1]}"
            raise InputError(
                f"{first_name} and {name} say that they lie in different places{systems}. "
                "Resample them onto one grid."
            )


def open_pixels(mask: PixelArray) -> BoolArray:
    """The pixels where mass may travel.

    A mask of zeros and one other value is open where it is positive. Any other mask with missing
    values is open where it has data. Otherwise the mask must lie from 0 to 1, and is thresholded.
    """
    values = np.nan_to_num(mask.values)
    is_missing = np.isnan(mask.values)
    if np.isin(values, (0, values.max())).all():
        threshold = 0.0
    elif is_missing.any():
        return ~is_missing
    elif not 0 <= values.min() <= values.max() <= 1:
        raise InputError(
            f"{mask.name} must be true or false, but runs from {values.min():g} to "
            f"{values.max():g}. Compare it with a threshold."
        )
    elif mask.is_picture and np.ptp(values) > MIN_MASK_SHADE_RANGE:
        threshold = (values.min() + values.max()) / 2
    else:
        threshold = 0.5
    is_open = values > threshold
    if not is_open.any():
        raise InputError(f"{mask.name} is false everywhere. It must be true where mass may travel.")
    return is_open


def checked_costs(cost: PixelArray, is_open: BoolArray | None) -> FloatArray:
    """The values of a cost, which must be positive and finite wherever mass may travel."""
    is_invalid = ~((cost.values > 0) & (cost.values < np.inf))
    if is_open is not None:
        is_invalid &= is_open
    advice = "A cost must be positive and finite. To block some pixels, use a mask."
    _refuse_pixels(cost, is_invalid, "is {:g}", advice)
    _warn_if_picture(cost)
    return cost.values


def checked_masses(masses: PixelArray, is_open: BoolArray | None, *, normalise: bool) -> FloatArray:
    """The masses, with zero on masked pixels, and scaled to a sum of one if `normalise` is true."""
    values = masses.values
    if is_open is not None:
        advice = "A mask is true where mass may travel. Widen it, or multiply the masses by it."
        _refuse_pixels(masses, (values > 0) & ~is_open, "has mass outside the mask", advice)
        values = np.where(is_open, values, 0.0)
    if not 0 <= values.min() <= values.max() < np.inf:
        advice = "Fill such pixels in, or leave them out with a mask, which may be this array."
        _refuse_pixels(masses, np.isnan(values), "has no value", advice)
        _refuse_pixels(masses, np.isinf(values), "is infinite", "A mass must be finite.")
        advice = (
            "A mass cannot be negative. To compare signed fields, move the negative part of each "
            "to the other array."
        )
        _refuse_pixels(masses, values < 0, "is negative, {:g},", advice)
    if not normalise:
        _warn_if_picture(masses)
        return values
    largest = values.max()
    if largest == 0:
        raise InputError(
            f"{masses.name} is zero everywhere, so it cannot be scaled to a mass of one. To "
            "compare unequal masses, give a leak."
        )
    # The first division keeps the sum from overflowing.
    values = values / largest
    return values / values.sum()


def _warn_if_picture(array: PixelArray) -> None:
    """Warn of the scale of a picture's shades, where the result depends on that scale."""
    if array.is_picture:
        warn_about_input(
            "the shades of a picture count from 0 for black to 1 for white, whatever its bit depth."
        )


def _refuse_pixels(array: PixelArray, is_invalid: BoolArray, fault: str, advice: str) -> None:
    """Raise InputError if any pixel is invalid. `fault` may have a field for that pixel's value."""
    count = int(is_invalid.sum())
    if count == 0:
        return
    first = np.unravel_index(is_invalid.argmax(), is_invalid.shape)
    message = f"{array.name} {fault.format(array.values[first])} at {list(map(int, first))}"
    if count > 1:
        message += f", and likewise in {counted(count - 1, 'more pixel')}"
    raise InputError(f"{message}. {advice}")


def _shape_text(values: FloatArray) -> str:
    if values.ndim == 1:
        return f"{len(values)} long"
    return " x ".join(map(str, values.shape))
