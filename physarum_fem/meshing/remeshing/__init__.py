"""Anisotropic remeshing with the library MMG, which keeps the domain exactly as it is.

- `whole_mesh` holds a mesh on one rank, since MMG is serial.
- `metric` describes the wanted cells.
- `remesh` is the entry point. It calls the modules below.
- `insertion` makes given points into vertices.
- `seams` divides the edges that two parts of a mesh must keep in common.
- `unfolding` lays the flat faces of a surface side by side in the plane.
- `geometric_model` finds the patches, the ridges and the corners that must be kept.
- `mmg` makes the new mesh in a child process, and checks it against that model.
"""
