"""VTK's work on a user's file, in plain data. It imports nothing from the package.

On a damaged file its readers may abort, loop for ever or ask for any amount of memory.
"""

from typing import Any

import numpy as np

VTK_STRIP = 6
# The name, the points, the cells' types, offsets and nodes, and the cell, field and point data.
type Piece = tuple[Any, ...]


def read(path: str, kind: str) -> list[Piece] | str:
    """The pieces of a file, or else the text of VTK's error."""
    import pyvista

    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as faults:
        try:
            data = pyvista.read(path, force_ext=kind) if kind[0] == "." else _special(path, kind)
        except (OSError, RuntimeError, ValueError) as error:
            return str(error)
    if faults.events:
        return str(faults.events[0].alert).strip().splitlines()[0]
    return list(_pieces("", pyvista.wrap(data)))


def _special(path: str, kind: str) -> Any:
    from vtkmodules import vtkIOExodus, vtkIOGeometry

    reader: Any = (
        vtkIOExodus.vtkExodusIIReader if kind == "exodus" else getattr(vtkIOGeometry, kind)
    )()
    reader.SetFileName(path)
    if kind == "exodus":
        # Every block and set then has all the points, numbered alike, and undeformed.
        reader.SetSqueezePoints(False)
        reader.SetApplyDisplacements(False)
        reader.UpdateInformation()
        reader.SetAllArrayStatus(reader.SIDE_SET, 1)
    reader.Update()
    return reader.GetOutputDataObject(0)


def _pieces(name: str, data: Any) -> Any:
    import pyvista

    if isinstance(data, pyvista.MultiBlock):
        for index, block in enumerate(data):
            yield from _pieces(data.get_block_name(index) or "", block)
    elif data is not None and data.n_cells:
        grid = data.cast_to_unstructured_grid()
        if VTK_STRIP in grid.celltypes:
            grid = data.triangulate().cast_to_unstructured_grid()
        cells = grid.GetCells()
        arrays = grid.points, grid.celltypes, cells.GetOffsetsArray(), cells.GetConnectivityArray()
        tables = (
            {k: np.array(v) for k, v in t.items()}
            for t in (grid.cell_data, grid.field_data, grid.point_data)
        )
        yield name, *map(np.array, arrays), *tables
