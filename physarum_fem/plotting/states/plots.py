"""The public functions that plot states and output folders."""

import io
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpi4py import MPI
from PIL import Image

from physarum_fem.base.parallel import together
from physarum_fem.errors import InputError, counted, located, positive
from physarum_fem.inputs.converters import FilePath, flag, instance, is_networkx, streamed
from physarum_fem.inputs.validation import validated
from physarum_fem.output.catalogue import Catalogue
from physarum_fem.output.records import read_history
from physarum_fem.output.storage import writing
from physarum_fem.plotting.drawing.figures import FILE_DPI, Picture, draw_figures
from physarum_fem.plotting.drawing.gathering import gathered_scene
from physarum_fem.plotting.drawing.scene import Scene
from physarum_fem.plotting.states.saved_scenes import SavedScenes, unknown_field
from physarum_fem.state import State, caption, discretisation_of, label, solution_of, source_card

if TYPE_CHECKING:
    import networkx as nx

# The values that the argument `field` may have, besides the user's own fields in a folder.
PLOTTED_FIELDS = ("conductance", "pressure", "flux", "mesh")
# The most frames of an animation, and their resolution. They are round values that bound the size
# of the file, and the memory, which holds all the frames at once.
MAX_ANIMATION_FRAMES = 120
ANIMATION_DPI = 90
# A history with fewer states than this has a dot at each state. More dots would merge.
DOTTED_HISTORY_LIMIT = 80


def _convert_network(name: str, value: Any) -> Any:
    """The converter of the argument `network`, which is an extracted network or a Boolean."""
    if not hasattr(value, "edges"):
        return flag(name, value)
    is_extracted = callable(value.edges) and all(
        {"path", "flux"} <= edge.keys() for *_, edge in value.edges(data=True)
    )
    if not is_extracted:
        raise InputError(
            f"{name} must be from extract_network, with a `path` and a `flux` on each edge."
        )
    return value


def _convert_source(name: str, value: Any) -> Any:
    """The converter of the argument `source` of `plot`."""
    if is_networkx(value) and "picture" in value.graph:
        return value
    convert = instance(State, str, os.PathLike, wanted="a state, a folder or an image_graph")
    return convert(name, value)


@validated(source=_convert_source, network=_convert_network)
def plot(
    source: "State[Any] | FilePath | nx.MultiGraph[Any]",
    field: str = "conductance",
    *,
    path: FilePath | None = None,
    log: bool = False,
    network: "nx.MultiGraph[Any] | bool | None" = None,
    index: int = -1,
) -> Figure | None:
    """Draw one field of a state. For a state, the call is collective.

    The axes are in the mesh's unit of length. A tube that is too thin to be seen is drawn as a line
    of a fixed width, in the colour of the field's mean over that width.

    Args:
        source: a state or an output folder. It may also be a graph from `image_graph`, which is
            drawn over its picture with each edge coloured by its radius.
        field: "conductance", "pressure", "flux" (with streamlines on a mesh) or "mesh" (the
            conductance, with the cells outlined). For the folder of a `Writer`, it may also be one
            of your own fields. A vector or a tensor is drawn by its norm.
        path: the file in which to save the figure, in the format that its suffix names.
        log: whether the colour scale is logarithmic, over at most four powers of ten. Beside thin
            tubes, the scale is as long as the faintest flow needs, and is logarithmic whenever a
            linear scale would hide that flow. The pressure is always on a linear scale.
        network: a graph from `extract_network` to draw over the field. True extracts the network
            of a state, or reads the network of a folder.
        index: which of a folder's saved states to draw. The first is 0, and the last is -1.

    Returns:
        A Matplotlib figure. For a state on several ranks, only rank 0 gets the figure, and the
        other ranks get None.

    Raises:
        InputError: if the field or the format is unknown, or if the folder lacks the state or the
            network.

    Example:
        >>> import physarum_fem as pf
        >>> strip = pf.box_mesh((0, 0), (2, 1), 0.5)
        >>> sources = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]
        >>> state = pf.steady_state(pf.Problem(strip, sources, mu=0.5))
        >>> figure = pf.plot(state, "pressure", path="pressure.png")
        >>> field_axes, colour_bar = figure.axes
        >>> colour_bar.get_ylabel()
        'pressure p'
    """
    _check_field(source, field)
    if not isinstance(source, State | str | os.PathLike):
        if network:
            raise InputError(
                "a network can be drawn over a state or a folder, but not over a graph from "
                "image_graph. Leave out the argument network."
            )
        return save_figure(_draw_traced_graph(source, markers=np.empty((0, 4))), path)
    network_paths = _network_paths(source, network)
    if isinstance(source, State):
        comm = source.problem.comm
        scene = _scene_of(source)
    else:
        comm = MPI.COMM_SELF
        scene = _saved_scene(source, index, field)
    with together(comm):
        if scene is None:
            return None
        figure = next(draw_figures([replace(scene, paths=network_paths)], field, log=log))
        return save_figure(figure, path)


@validated(source=streamed(State, or_path=True))
def animate(
    source: Iterable[State[Any]] | FilePath,
    path: FilePath,
    field: str = "conductance",
    *,
    log: bool = False,
    frames_per_second: float = 8,
) -> None:
    """Write a GIF of one field, on one colour scale. For states, the call is collective.

    Each state is a frame. Of more than 120 states, 120 are chosen at even steps in their order.
    For one of your own fields, only the states that have it are frames.

    Args:
        source: two or more states, or an output folder that holds two or more states.
        path: the file to write.
        field, log: as for `plot`.
        frames_per_second: how fast the animation plays.

    Raises:
        InputError: if there are fewer than two states.

    Example:
        >>> import physarum_fem as pf
        >>> from PIL import Image
        >>> problem = pf.graph.GraphProblem(pf.graph.ring(), {"source": 1.0, "sink": -1.0})
        >>> pf.animate(pf.evolve(problem, 2.0, times=[0.0, 1.0, 2.0]), "ring.gif")
        >>> with Image.open("ring.gif") as animation:
        ...     print(animation.n_frames)
        3
    """
    _check_field(source, field)
    milliseconds_per_frame = 1000 / positive("frames_per_second", frames_per_second)
    comm = MPI.COMM_SELF
    if isinstance(source, str | os.PathLike):
        scenes: Any = SavedScenes(Path(source))
        numbers = scenes.numbers_with(field, PLOTTED_FIELDS)
    else:
        scenes = []
        for state in source:
            comm = state.problem.comm
            scenes.append(_scene_of(state))
        numbers = list(range(len(scenes)))
    if len(scenes) < 2:
        raise InputError("an animation needs two or more states. Set output.every.")
    if len(numbers) < 2:
        raise InputError(f"an animation needs two or more states, but only one has '{field}'.")
    with together(comm):
        if comm.rank == 0:
            even_steps = np.linspace(0, len(numbers) - 1, MAX_ANIMATION_FRAMES)
            chosen = [scenes[numbers[step]] for step in np.unique(even_steps.round().astype(int))]
            first, *others = map(_as_image, draw_figures(chosen, field, log=log))
            with writing(Path(path)):
                first.save(
                    path,
                    "GIF",
                    save_all=True,
                    append_images=others,
                    duration=milliseconds_per_frame,
                    loop=0,
                )


@validated(source=streamed(State, or_path=True))
def plot_history(
    source: Iterable[State[Any]] | FilePath, *, path: FilePath | None = None
) -> Figure:
    """Draw the free energy and the residual of a sequence of states.

    Under a law without a free energy, the power is drawn instead. Both are a rate times a pressure.
    The horizontal axis is the time, in the time unit in which delta is given, or the iteration if
    the states have no time. If their times decrease, it is the number of the state.

    Args:
        source: states, or an output folder.
        path: as for `plot`.

    Returns:
        A Matplotlib figure, with the free energy in its upper axes and the residual in its lower.

    Example:
        >>> import physarum_fem as pf
        >>> problem = pf.graph.GraphProblem(pf.graph.ring(), {"source": 1.0, "sink": -1.0})
        >>> figure = pf.plot_history(pf.evolve(problem, 2.0, times=[0.0, 1.0, 2.0]))
        >>> times, free_energies = figure.axes[0].lines[0].get_data()
        >>> times.tolist(), bool(free_energies[-1] < free_energies[0])
        ([0.0, 1.0, 2.0], True)
    """
    time, free_energy, power, residual = _history_columns(source)
    has_time = not (np.isnan(time).any() or (np.diff(time) < 0).any())
    abscissae = time if has_time else np.arange(len(time))
    marker = "." if len(time) < DOTTED_HISTORY_LIMIT else ""

    figure = Picture(figsize=(7, 5), dpi=FILE_DPI, layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    if np.isnan(free_energy).any():
        upper_panel = (upper, power, "power P")
    else:
        upper_panel = (upper, free_energy, "free energy F")
    for axes, values, name in (upper_panel, (lower, residual, "residual")):
        axes.plot(abscissae, values, marker=marker)
        axes.set_ylabel(name)
        axes.grid(alpha=0.3)
    count_label = "iteration" if np.isnan(time).any() else "state"
    lower.set_xlabel("time t" if has_time else count_label)
    lower.set_yscale("log" if (residual > 0).any() else "linear")
    if not has_time:
        lower.xaxis.set_major_locator(MaxNLocator(integer=True))
    return save_figure(figure, path)


def plot_problem(problem: Any, path: Path, comm: MPI.Comm, traced: Any = None) -> None:
    """Write a picture of a problem's mesh or graph, with its sources. Collective.

    Args:
        problem: a `Problem` or a `GraphProblem`.
        path: the file to write.
        comm: rank 0 of this communicator writes the file.
        traced: the result of `image_graph`, if the graph came from a picture. The graph is then
            drawn over that picture.
    """
    card = source_card(problem)
    scene = gathered_scene(problem.comm, card.grid, card.fields, card.title)
    with together(comm):
        if comm.rank == 0 and traced is not None:
            save_figure(_draw_traced_graph(traced, card.grid.markers), path)
        elif comm.rank == 0 and scene is not None:
            save_figure(next(draw_figures([scene], "sources", log=False)), path)


def save_figure(figure: Figure, path: FilePath | None) -> Figure:
    """Write the figure to the path, if there is a path, and return the figure."""
    if path is not None:
        suffix = Path(path).suffix.lstrip(".").lower()
        if suffix not in FigureCanvasAgg.get_supported_filetypes():
            raise InputError(f"{path} must end in .png, .pdf, .svg or another picture format.")
        # Given a path, Pillow would not notice that a disk took only a part of a JPEG or a TIFF.
        with io.BytesIO() as contents, writing(Path(path)):
            figure.savefig(contents, format=suffix)
            Path(path).write_bytes(contents.getvalue())
    return figure


def _history_columns(source: Iterable[State[Any]] | FilePath) -> list[np.ndarray]:
    """The times, the free energies, the powers and the residuals. A missing value is NaN."""
    names = ("time", "free_energy", "power", "residual")
    states: Iterable[Any]
    if not isinstance(source, str | os.PathLike):
        states = source
    elif Path(source, "fields.jsonl").exists():
        states = Catalogue(Path(source)).entries()
    else:
        columns = read_history(Path(source))
        return [np.array(columns[name]) for name in names]
    rows = [[getattr(state, name) for name in names] for state in states]
    return list(np.array(rows, dtype=float).reshape(-1, len(names)).T)


def _draw_traced_graph(graph: Any, markers: np.ndarray) -> Figure:
    """A figure of a graph from `image_graph` over its picture, with markers as in a `Scene`."""
    from physarum_fem.inputs.rasters.pixels import name_of, read_colours
    from physarum_fem.plotting.drawing.measured import traced_figure

    edges = [edge for *_, edge in graph.edges(data=True)]
    picture = graph.graph["picture"]
    if not edges or not all({"path", "radius"} <= edge.keys() for edge in edges):
        raise InputError("source must have a `path` and a `radius` on each edge.")
    with located(name_of(picture)):
        colours = read_colours(picture)
    scene = Scene(
        points=np.array([(node["x"], node["y"], 0) for node in graph.nodes.values()]),
        cells=np.empty((0, 2), int),
        on_cells={"radius": np.array([edge["radius"] for edge in edges])},
        on_points={},
        markers=markers,
        title=counted(len(edges), "edge"),
        node_names=[str(node) for node in graph],
    )
    return traced_figure(colours, graph.graph["width"], scene, [edge["path"] for edge in edges])


def _check_field(source: object, field: str) -> None:
    """Refuse an unknown field, unless the source is a folder, which may hold the user's fields."""
    if field not in PLOTTED_FIELDS and not isinstance(source, str | os.PathLike):
        raise unknown_field(field, PLOTTED_FIELDS)


def _saved_scene(folder: FilePath, index: int, field: str) -> Scene:
    scenes = SavedScenes(Path(folder))
    numbers = scenes.numbers_with(field, PLOTTED_FIELDS)
    scene = scenes[index]
    if index % len(scenes) not in numbers:
        raise InputError(
            f"state {index % len(scenes)} of {folder} has no field '{field}'. The last state that "
            f"has it is state {numbers[-1]}."
        )
    return scene


def _scene_of(state: State[Any]) -> Scene | None:
    """The scene of a state on rank 0, and None on the other ranks. Collective."""
    problem = state.problem
    discretisation = discretisation_of(problem)
    title = caption(label(problem), state.time, state.power)
    grid = discretisation.at(state.time).grid()
    fields = discretisation.fields(solution_of(state))
    return gathered_scene(problem.comm, grid, fields, title)


def _network_paths(source: Any, network: Any) -> list[tuple[np.ndarray, float]]:
    """The `paths` of a `Scene`, from the arguments of `plot`.

    The call is collective if it has to extract the network of a state.
    """
    if network is None or network is False:
        return []
    from physarum_fem.network.tubes import flux_magnitude

    if network is True and not isinstance(source, State):
        from physarum_fem.network.graphml import read_paths

        if not Path(source, "network.graphml").exists():
            raise InputError(f"{source} has no network. Run with output.network = true.")
        return read_paths(Path(source))
    if network is True:
        from physarum_fem.network.extraction import extract_network

        network = extract_network(source)
    return [(edge["path"], flux_magnitude(edge)) for *_, edge in network.edges(data=True)]


def _as_image(figure: Figure) -> Image.Image:
    """A figure as an RGB image, at the resolution of an animation."""
    figure.set_dpi(ANIMATION_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    pixels = np.array(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
    return Image.fromarray(pixels[:, :, :3])
