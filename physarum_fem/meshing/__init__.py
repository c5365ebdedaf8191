"""Mesh files, polygons, boxes and images, made into a DOLFINx mesh with names."""
