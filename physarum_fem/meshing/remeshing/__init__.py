"""Anisotropic remeshing with the library MMG, which keeps the domain exactly as it is.

- `whole_mesh` holds a mesh on one rank, since MMG is serial.
- `geometric_model` finds the flat patches, the ridges and the corners that must be kept.
- `mmg` makes the new mesh in a child process, and checks it against that model.
- `metrics` has the operations on fields of metric tensors.
"""
