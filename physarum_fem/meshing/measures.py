"""UFL measures over the named regions and boundaries of a mesh.

DOLFINx needs all integrals of one type in a form to have the same `subdomain_data`. MeshTags cannot
serve, since names may overlap. So the data is a list of pairs of a subdomain id and its integration
entities, in which an entity may occur under several ids. An entity is an owned cell, or an owned
cell and one of its facets.

A facet inside the mesh is listed once for each of its cells, and the integrand is divided by their
number. So the facet counts once, and the result does not depend on the partition.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from physarum_fem.base.arrays import IntArray
from physarum_fem.base.geometry import reordered_facets
from physarum_fem.base.parallel import Scatter
from physarum_fem.errors import InputError
from physarum_fem.meshing.names import Names

# A tag number of up to nine digits is its own subdomain id. All other ids count up from this one.
FIRST_UNNUMBERED_SUBDOMAIN_ID = 10**9


class Subdomains(list[tuple[int, IntArray]]):
    """The `subdomain_data` of all regions, or of all boundaries. No method is collective.

    Args:
        names: the names of the mesh.
        category: "region" or "boundary".
        entities: the entities that have a label, with shape (entities, 1) for cells and
            (entities, 2) for facets.
        labels: the label of each entity.
        sides: the number of cells at each entity.
        all_sides: the distinct pairs of a label and a number of cells, from all ranks.
    """

    def __init__(
        self,
        names: Names,
        category: str,
        entities: IntArray,
        labels: IntArray,
        sides: IntArray,
        all_sides: IntArray,
    ) -> None:
        super().__init__()
        self._names = names
        self._category = category
        self._ids: dict[str, int] = {}
        # For the id of each name: the name, and the id of its part with each number of cells.
        self._parts: dict[int, tuple[str, dict[int, int]]] = {}

        rows_of = _rows_by_label(labels)
        sides_of: dict[int, set[int]] = {}
        for label, count in all_sides.tolist():
            sides_of.setdefault(label, set()).add(count)
        for key in names.keys(category):
            own_labels = set(names.labels(category, key))
            rows = np.sort(np.concatenate([np.empty(0, int), *map(rows_of, own_labels)]))
            counts = {1}.union(*(sides_of.get(label, ()) for label in own_labels))
            parts = {}
            for count in sorted(counts):
                is_number = count == 1 and re.fullmatch(r"0|[1-9][0-9]{0,8}", key)
                parts[count] = int(key) if is_number else FIRST_UNNUMBERED_SUBDOMAIN_ID + len(self)
                chosen = entities[rows[sides[rows] == count]]
                self.append((parts[count], chosen.astype(np.int32).ravel()))
            self._ids[key] = parts[1]
            self._parts[parts[1]] = key, parts

    def __repr__(self) -> str:
        return f"<subdomains by {self._category}>"

    def id_of(self, name: str | int) -> int:
        """The subdomain id of a name or a number. An InputError lists the names that exist."""
        self._names.labels(self._category, name)
        return self._ids[str(name)]

    def parts_of(self, subdomain_id: int) -> tuple[str, dict[int, int]]:
        """The name that an id stands for, and the id of its part with each number of cells."""
        is_known = subdomain_id in self._parts
        return self._parts[subdomain_id if is_known else self.id_of(subdomain_id)]


class NamedMeasure(ufl.Measure):  # type: ignore[misc]
    """A measure with `Subdomains`, which takes the mean over the cells at an interior facet."""

    __slots__ = ()

    def reconstruct(self, *arguments: Any, **options: Any) -> ufl.Measure:
        """The measure with some properties replaced. UFL calls this to set the metadata."""
        plain = super().reconstruct(*arguments, **options)
        if not isinstance(plain.subdomain_data(), Subdomains):
            return plain
        return NamedMeasure(
            plain.integral_type(),
            plain.ufl_domain(),
            plain.subdomain_id(),
            plain.metadata(),
            plain.subdomain_data(),
            plain.intersect_measures(),
        )

    def __rmul__(self, integrand: Any) -> Any:
        form = super().__rmul__(integrand)
        # UFL turns a tuple of ids into one measure for each, which then comes here by itself.
        if form is NotImplemented or isinstance(self.subdomain_id(), str | tuple):
            return form
        name, parts = self.subdomain_data().parts_of(int(self.subdomain_id()))
        if len(parts) == 1:
            return form
        (integral,) = form.integrals()
        if ufl.algorithms.analysis.has_type(integral.integrand(), ufl.classes.FacetNormal):
            raise InputError(
                f"the boundary '{name}' has facets inside the mesh, where no normal points "
                "outward. Leave the normal out, or integrate with ufl.dS and tags of your own."
            )
        return ufl.Form(
            [
                integral.reconstruct(integral.integrand() / count, subdomain_id=subdomain_id)
                for count, subdomain_id in parts.items()
            ]
        )


def named_measure(
    integral_type: str, mesh: Any, subdomains: Subdomains, name: str | int | None
) -> ufl.Measure:
    """The measure of one name, or of the whole mesh for None. Not collective."""
    subdomain_id = "everywhere" if name is None else subdomains.id_of(name)
    return NamedMeasure(integral_type, mesh, subdomain_id, subdomain_data=subdomains)


def region_subdomains(names: Names, cell_labels: IntArray) -> Subdomains:
    """The subdomains of all regions. Not collective."""
    cells = np.arange(len(cell_labels))
    no_pairs = np.empty((0, 2), dtype=int)
    return Subdomains(names, "region", cells[:, None], cell_labels, np.ones_like(cells), no_pairs)


def boundary_subdomains(
    mesh: Any, names: Names, facet_labels: IntArray, facets: IntArray
) -> Subdomains:
    """The subdomains of all boundaries. Collective.

    `facets` holds the local number of each facet of each owned cell, in the order of DOLFINx.
    """
    dimension = mesh.topology.dim
    labels = reordered_facets(facet_labels)
    named_labels = [label for own in names.boundaries.values() for label in own]
    is_named = np.isin(labels, named_labels)
    # The cells are counted over the ranks, since a user's mesh may have no ghost cells.
    index_map = mesh.topology.index_map(dimension - 1)
    scatter = Scatter(mesh.comm, index_map.local_to_global(facets[is_named]), index_map.size_local)
    sides = scatter.fetch(scatter.accumulate(np.ones(is_named.sum()))).astype(np.int64)
    pairs = np.unique(np.column_stack([labels[is_named], sides]), axis=0)
    all_sides = np.concatenate(mesh.comm.allgather(pairs))
    return Subdomains(names, "boundary", np.argwhere(is_named), labels[is_named], sides, all_sides)


def _rows_by_label(labels: IntArray) -> Callable[[int], IntArray]:
    """A function that gives the rows which hold a label."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    return lambda label: order[ordered.searchsorted(label) : ordered.searchsorted(label, "right")]
