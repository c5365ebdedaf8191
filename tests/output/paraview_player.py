"""Run by pvpython: prints what each XDMF reader of ParaView finds in some files, as JSON."""

import json
import sys

from paraview import simple
from vtkmodules.util.numpy_support import vtk_to_numpy


def arrays_of(data):
    arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
    return {array.GetName(): vtk_to_numpy(array).tolist() for array in arrays}


def play(reader):
    reader.UpdatePipelineInformation()
    frames = []
    for time in list(reader.TimestepValues):
        reader.UpdatePipeline(time)
        grid = reader.GetClientSideObject().GetOutputDataObject(0)
        frame = {
            "time": time,
            "cells": grid.GetNumberOfCells(),
            "points": vtk_to_numpy(grid.GetPoints().GetData()).tolist(),
            "on_cells": arrays_of(grid.GetCellData()),
            "on_points": arrays_of(grid.GetPointData()),
            "on_grid": arrays_of(grid.GetFieldData()),
        }
        frames.append(frame)
    return frames


results = {
    path: {
        "XDMF Reader": play(simple.XDMFReader(FileNames=[path])),
        "Xdmf3 Reader S": play(simple.Xdmf3ReaderS(FileName=[path])),
        "Xdmf3 Reader T": play(simple.Xdmf3ReaderT(FileName=[path])),
    }
    for path in sys.argv[1:]
}
print(json.dumps(results))
