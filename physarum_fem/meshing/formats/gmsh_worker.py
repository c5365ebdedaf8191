"""The calls of Gmsh. They take and return plain data, and import nothing from the package.

A user's file is read in a process of its own, for three reasons. A script can end the process, a
damaged file can crash it, and after one syntax error Gmsh's parser refuses correct scripts too.
If Gmsh reports an error, each function returns the text of the error in place of its result.
"""

import itertools
from typing import Any

import numpy as np

# For each block of cells: Gmsh's name for their type, their nodes, and the name and the number of
# each physical group that contains them.
type GmshBlocks = list[tuple[str, np.ndarray, list[tuple[str, int]]]]


def read(path: str) -> Any:
    """The points and the blocks of a mesh file."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.merge(path)
        if path.endswith(".bdf"):
            # Gmsh turns the properties of Nastran into entities, and not into groups.
            for dimension, entity in gmsh.model.getEntities():
                gmsh.model.addPhysicalGroup(dimension, [entity], entity)
        return _points_and_blocks(gmsh.model)
    except Exception as error:
        return str(error)


def run_script(path: str, size: float | None, max_cubes: float) -> Any:
    """Run and mesh a script. Returns the points, the blocks, and whether the mesh is periodic.

    If more than `max_cubes` squares or cubes of the cell size would fit in the bounding box,
    nothing is meshed. The result is then a dictionary of their number and their dimension.
    """
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    model = gmsh.model
    try:
        gmsh.merge(path)
        # Gmsh scales a mesh when it saves it, and `size` is meant for the scaled mesh.
        scale = gmsh.option.getNumber("Mesh.ScalingFactor")
        if size is not None:
            size /= scale
        # As when Gmsh saves a mesh, the physical groups choose what belongs to the mesh.
        dimension = max((own for own, _ in model.getPhysicalGroups()), default=0)
        keeps_all = dimension < 2 or gmsh.option.getNumber("Mesh.SaveAll")
        if keeps_all:
            dimension = max(model.getDimension(), 0)

        if dimension >= 2:
            cubes = _cubes_in_bounding_box(gmsh, dimension, size)
            if cubes > max_cubes:
                return {"cubes": cubes, "dimension": dimension}
        if size is not None:
            _impose_size(gmsh, size)
        if not len(model.mesh.getElementTypes(dimension)):
            model.mesh.generate(dimension)
        points, blocks = _points_and_blocks(model, grouped_only=not keeps_all)
        return scale * points, blocks, _is_periodic(model, dimension)
    except Exception as error:
        return str(error)


def _cubes_in_bounding_box(gmsh: Any, dimension: int, size: float | None) -> float:
    """How many squares or cubes of this size, or of the script's largest size, fill the box."""
    lower, upper = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    cell_size = size if size else gmsh.option.getNumber("Mesh.MeshSizeMax")
    longest_sides = np.sort(upper - lower)[-dimension:]
    return float(np.prod(longest_sides / cell_size))


def _impose_size(gmsh: Any, size: float) -> None:
    """Discard any mesh that the script has made, and override its options for the size."""
    gmsh.model.mesh.clear()
    for key, value in {"FromPoints": 0, "Min": 0, "Max": size, "Factor": 1}.items():
        gmsh.option.setNumber(f"Mesh.MeshSize{key}", value)


def _is_periodic(model: Any, dimension: int) -> bool:
    """Whether the mesh of some entity of one dimension less is a periodic copy of another."""
    if dimension <= 1:
        return False
    entities = [tag for _, tag in model.getEntities(dimension - 1)]
    return bool(entities) and entities != list(model.mesh.getPeriodic(dimension - 1, entities))


def mesh_faces(
    points: np.ndarray,
    curves: np.ndarray,
    faces: list[list[list[int]]],
    groups: list[tuple[int, list[int], str]],
    undivided_curves: list[int],
    options: dict[str, float],
) -> Any:
    """Mesh plane faces with triangles, and return the points and the blocks.

    Args:
        points: the corners of the faces, with shape (points, 2). All tags count from one.
        curves: the tags of the two ends of each straight curve, with shape (curves, 2).
        faces: for each face, its loops as lists of the signed tags of curves.
        groups: the dimension, the tags and the name of each physical group.
        undivided_curves: the tags of the curves that must each become one edge of the mesh.
        options: Gmsh's options for meshing, without the prefix "Mesh.".
    """
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        _add_faces(gmsh.model.geo, points, curves, faces)
        # Gmsh cannot hold every character, so it gets the position of each name in this list.
        names = [name for _, _, name in groups]
        positions = {name: position for position, name in enumerate(names)}
        for dimension, tags, name in groups:
            gmsh.model.addPhysicalGroup(dimension, tags, name=str(positions[name]))
        for tag in undivided_curves:
            gmsh.model.mesh.setTransfiniteCurve(tag, 2)
        gmsh.model.mesh.generate(2)
        nodes, blocks = _points_and_blocks(gmsh.model)
        for _, _, own_groups in blocks:
            own_groups[:] = [
                (names[int(position)] or str(tag), tag) for position, tag in own_groups
            ]
        return nodes, blocks
    except Exception as error:
        # Gmsh reports every fault as a plain Exception, so a subclass has another cause.
        if type(error) is not Exception:
            raise
        return str(error)
    finally:
        gmsh.finalize()


def _add_faces(
    geo: Any, points: np.ndarray, curves: np.ndarray, faces: list[list[list[int]]]
) -> None:
    """Build the faces in Gmsh's built-in geometry kernel."""
    for tag, (x, y) in enumerate(points.tolist(), 1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, ends in enumerate(curves.tolist(), 1):
        geo.addLine(*ends, tag=tag)
    loop_tags = itertools.count(1)
    for tag, loops in enumerate(faces, 1):
        geo.addPlaneSurface([geo.addCurveLoop(loop, next(loop_tags)) for loop in loops], tag)
    geo.synchronize()


def _points_and_blocks(model: Any, grouped_only: bool = False) -> tuple[np.ndarray, GmshBlocks]:
    """The points of Gmsh's current model, with shape (points, 3), and its blocks of cells.

    Entities in no physical group are left out if `grouped_only` is set. Points in no group are
    always left out, and so are lines in no group, unless the mesh has only lines.
    """
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    tags = tags[order].astype(np.int64)
    are_consecutive = len(tags) > 0 and tags[-1] - tags[0] == len(tags) - 1
    meshed_dimensions = [each for each in (1, 2, 3) if len(model.mesh.getElementTypes(each))]
    min_ungrouped_dimension = min(max(meshed_dimensions, default=2), 2)
    has_groups = bool(model.getPhysicalGroups())

    blocks = []
    for dimension, entity in model.getEntities():
        needs_group = grouped_only or dimension < min_ungrouped_dimension
        if needs_group and not has_groups:
            continue
        numbers = [abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dimension, entity)]
        groups = [(model.getPhysicalName(dimension, tag) or str(tag), tag) for tag in numbers]
        if needs_group and not groups:
            continue
        element_types, _, node_tags = model.mesh.getElements(dimension, entity)
        for element_type, nodes in zip(element_types, node_tags, strict=True):
            name, _, _, node_count, _, _ = model.mesh.getElementProperties(element_type)
            nodes = nodes.astype(np.int64).reshape(-1, node_count)
            rows = nodes - tags[0] if are_consecutive else np.searchsorted(tags, nodes)
            blocks.append((name.split()[0], rows, list(groups)))
    return coordinates.reshape(-1, 3)[order], blocks
