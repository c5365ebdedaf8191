"""Writing the pictures of an output folder, for the command `physarum plot`."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from physarum_fem.errors import each_once
from physarum_fem.output.series import choose_state, open_fields
from physarum_fem.output.storage import writing
from physarum_fem.plotting.states.plots import PLOTTED_FIELDS, animate, plot, plot_history


def write_figures(
    folder: Path,
    out: Path,
    views: Sequence[str],
    *,
    log: bool,
    gif: bool,
    time: float | None,
    suffix: str,
) -> Iterator[Path]:
    """Write pictures of an output folder, and yield the path of each once it is written.

    Args:
        folder: the output folder of a run.
        out: the folder for the pictures.
        views: some of `PLOTTED_FIELDS`, "network" and "history". With none, every view for which
            the folder has data is drawn. With none and `gif`, only the conductance is animated.
        log: whether the colour scales are logarithmic.
        gif: whether the fields among the views are animated, instead of drawn at one time.
        time: the time of the saved state to draw, or None for the last state.
        suffix: the format of the still pictures, such as "png".
    """
    stills, animations = _choose_views(folder, views, gif)
    # The history needs no saved state.
    index = -1 if stills == ["history"] else choose_state(folder, -1, time)[0]
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    time_tag = "" if time is None else f"-t{time:g}"

    # Each picture has the same names, and would repeat any warning about them.
    heard: set[str] = set()
    for view in stills:
        if view == "history":
            path = out / f"history.{suffix}"
            plot_history(folder, path=path)
        else:
            path = out / f"{_file_stem(view, log)}{time_tag}.{suffix}"
            field = view if view in PLOTTED_FIELDS else "conductance"
            with each_once(heard) as heard:
                plot(folder, field, path=path, log=log, network=view == "network", index=index)
        yield path
    for view in animations:
        path = out / f"{_file_stem(view, log)}.gif"
        with each_once(heard) as heard:
            animate(folder, path, view, log=log)
        yield path


def _file_stem(view: str, log: bool) -> str:
    # The pressure is always on a linear scale.
    return f"{view}-log" if log and view != "pressure" else view


def _choose_views(folder: Path, views: Sequence[str], gif: bool) -> tuple[list[str], list[str]]:
    """The views to draw as still pictures, and the views to animate."""
    if not views:
        return ([], ["conductance"]) if gif else _available_views(folder)
    if not gif:
        return list(views), []
    stills = [view for view in views if view not in PLOTTED_FIELDS]
    animations = [view for view in views if view in PLOTTED_FIELDS]
    return stills, animations


def _available_views(folder: Path) -> tuple[list[str], list[str]]:
    """The still pictures and the animations for which a folder has the files."""
    files = {"network": "network.graphml", "history": "history.csv"}
    other_views = [view for view, name in files.items() if (folder / name).exists()]
    if other_views and not (folder / "fields.h5").exists():
        return other_views, []
    state_count = len(open_fields(folder)[1])
    animations = ["conductance"] if state_count > 1 else []
    return [*PLOTTED_FIELDS, *other_views], animations
