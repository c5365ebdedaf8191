"""The names of the regions, the boundaries and the points of a mesh.

Regions may overlap, and so may boundaries. Each cell and each facet therefore has one integer
label, which stands for the combination of groups that contain it. A name covers a list of labels.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from string import digits

import numpy as np

from physarum_fem.base.arrays import IntArray
from physarum_fem.errors import InputError, suggestion


@dataclass(frozen=True)
class Names:
    """The names in a mesh. In the methods, `category` is "region" or "boundary".

    Attributes:
        regions, boundaries: the labels that each name covers.
        points: the coordinates of each named set of points.
        numbers: for "region" and "boundary", the name that each tag number stands for.
        astray: the names and numbers of the groups in the file that have lines or faces which are
            not facets of the cells.
        is_periodic: whether the file declares periodic boundaries.
    """

    regions: Mapping[str, list[int]] = field(default_factory=dict)
    boundaries: Mapping[str, list[int]] = field(default_factory=dict)
    points: Mapping[str, list[list[float]]] = field(default_factory=dict)
    numbers: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    astray: Sequence[str] = field(default=(), repr=False, compare=False)
    is_periodic: bool = field(default=False, repr=False, compare=False)

    def has(self, category: str, name: object) -> bool:
        """Whether a region or a boundary has this name or number."""
        key = str(name)
        return key in self._labels_by_name(category) or key in self.numbers.get(category, {})

    def keys(self, category: str) -> list[str]:
        """The names of the regions or of the boundaries, and then their numbers."""
        names_and_numbers = [*self._labels_by_name(category), *self.numbers.get(category, {})]
        return list(dict.fromkeys(names_and_numbers))

    def labels(self, category: str, name: str | int) -> list[int]:
        """The labels of the region or the boundary that has this name or number."""
        known = self._labels_by_name(category)
        key = str(name)
        if key in known:
            return known[key]
        if self.has(category, name):
            return known[self.numbers[category][key]]
        if key in self.astray:
            raise InputError(
                f"'{name}' is in the file, but does not follow the cells. It must be embedded, "
                "as by `Curve{...} In Surface{...};` or `Surface{...} In Volume{...};` in Gmsh."
            )
        listing = f"It has: {self.listing(category)}." if known else "It has none."
        raise InputError(f"the mesh has no {category} '{name}'.{suggestion(name, known)} {listing}")

    def listing(self, category: str, max_names: int = 40) -> str:
        """The names of the regions or of the boundaries, with their numbers, for a message."""
        suffixes = {name: f" ({tag})" for tag, name in self.numbers.get(category, {}).items()}
        names = list(self._labels_by_name(category))
        if not suffixes:
            # This order puts side2 before side10.
            names.sort(key=lambda name: (name.rstrip(digits), len(name), name))
        listing = ", ".join(name + suffixes.get(name, "") for name in names[:max_names])
        if len(names) > max_names:
            listing += f" and {len(names) - max_names} more"
        return listing

    def numbered_regions(self) -> dict[str, int]:
        """The number of each region: its number in the file, or else the next unused number."""
        in_file = self._region_numbers_in_file()
        taken = set(in_file.values())
        unused = (number for number in itertools.count(1) if number not in taken)
        return {name: in_file[name] if name in in_file else next(unused) for name in self.regions}

    def region_numbers(self, labels: IntArray) -> IntArray:
        """One region number for each cell label.

        Where two regions overlap, a region that the file numbers is preferred. After that, a region
        that lies inside the other is preferred, and then the region with the higher number. A label
        in no region gets 0, or a number below all others if some region has 0 or less.
        """
        numbers = self.numbered_regions()
        label_sets = {name: set(own_labels) for name, own_labels in self.regions.items()}
        in_file = self._region_numbers_in_file()

        def is_preferred(higher: str, lower: str) -> bool:
            if (higher in in_file) != (lower in in_file):
                return higher in in_file
            return not label_sets[lower] < label_sets[higher]

        region_of_label: dict[int, str] = {}
        for name in sorted(label_sets, key=numbers.__getitem__):
            for label in label_sets[name]:
                if label not in region_of_label or is_preferred(name, region_of_label[label]):
                    region_of_label[label] = name

        no_region = min([1, *numbers.values()]) - 1
        distinct_labels, inverse = np.unique(labels, return_inverse=True)
        distinct_numbers = [
            numbers[region_of_label[label]] if label in region_of_label else no_region
            for label in distinct_labels
        ]
        return np.array(distinct_numbers, int)[inverse]

    def _labels_by_name(self, category: str) -> Mapping[str, list[int]]:
        return self.regions if category == "region" else self.boundaries

    def _region_numbers_in_file(self) -> dict[str, int]:
        """The numbers of the regions that have a tag number, or whose name is a number."""
        from_names = {
            name: int(name) for name in self.regions if re.fullmatch(r"-?[0-9]{1,15}", name)
        }
        from_tags = {name: int(tag) for tag, name in self.numbers.get("region", {}).items()}
        return from_names | from_tags
