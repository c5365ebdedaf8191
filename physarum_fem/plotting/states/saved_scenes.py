"""The saved states of an output folder, as scenes to draw."""

from collections.abc import Collection
from pathlib import Path

from physarum_fem.errors import InputError, suggestion
from physarum_fem.output.catalogue import Catalogue
from physarum_fem.plotting.drawing.scene import Scene
from physarum_fem.state import caption


class SavedScenes:
    """A sequence with a scene for each saved state. A state is read only when it is indexed."""

    def __init__(self, folder: Path) -> None:
        self._catalogue = Catalogue(folder)

    def __len__(self) -> int:
        return len(self._catalogue)

    def __getitem__(self, index: int) -> Scene:
        entry = self._catalogue.entry(index)
        arrays = self._catalogue.arrays(entry)
        on_cells, on_points = arrays.fields("state", "user")
        return Scene(
            points=arrays["mesh/points"],
            cells=arrays["mesh/cells"],
            on_cells=on_cells,
            on_points=on_points,
            markers=arrays.markers,
            title=caption(entry.label, entry.time, entry.power),
            node_names=arrays.notes.get("nodes"),
        )

    def numbers_with(self, field: str, common_fields: Collection[str]) -> list[int]:
        """The numbers of the states that have a field. There must be at least one such state.

        Args:
            field: one of the `common_fields`, which every state has, or a field of the user's.
        """
        # This refuses a folder without states.
        self._catalogue.entry(0)
        if field in common_fields:
            return list(range(len(self)))
        names_by_state = [entry.value_shapes for entry in self._catalogue.entries()]
        numbers = [number for number, names in enumerate(names_by_state) if field in names]
        if not numbers:
            user_fields = dict.fromkeys(name for names in names_by_state for name in names)
            raise unknown_field(field, [*common_fields, *user_fields])
        return numbers


def unknown_field(field: str, known: Collection[str]) -> InputError:
    """The error for a field that cannot be drawn."""
    hint = suggestion(field, known)
    return InputError(f"the field must be one of {', '.join(known)}, not '{field}'.{hint}")
