"""Writing the pictures of an output folder, for the command `physarum plot`."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from physarum_fem.errors import each_once
from physarum_fem.output.catalogue import Catalogue
from physarum_fem.output.storage import writing
from physarum_fem.plotting.states.plots import PLOTTED_FIELDS, animate, plot, plot_history
from physarum_fem.plotting.states.saved_scenes import SavedScenes

# The views that do not show a field, and so are never animated.
STILL_VIEWS = ("network", "history")
# The characters of a field's name that are written as their codes in the name of a file.
NOT_IN_FILE_NAME = re.compile(r"[/%]")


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
        views: some of `PLOTTED_FIELDS`, `STILL_VIEWS` and the user's own fields. With none, every
            view for which the folder has data is drawn. With none and `gif`, only the conductance
            is animated.
        log: whether the colour scales are logarithmic.
        gif: whether the fields among the views are animated, instead of drawn at one time.
        time: the time of the saved state to draw, or None for the last state.
        suffix: the format of the still pictures, such as "png".
    """
    stills, animations = _choose_views(folder, views, gif)
    index = -1
    # The history needs no saved state.
    if stills != ["history"]:
        # The folder may be growing, but all pictures must show the same state.
        catalogue = Catalogue(folder)
        index = len(catalogue) - 1 if time is None else catalogue.number_at(time)
        user_fields = catalogue.entry(index).value_shapes
        if not (views or gif):
            stills += user_fields
        # A misspelt name is refused before any picture is written.
        for view in views:
            SavedScenes(folder).numbers_with(view, [*PLOTTED_FIELDS, *STILL_VIEWS])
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
            field = "conductance" if view == "network" else view
            with each_once(heard) as heard:
                plot(folder, field, path=path, log=log, network=view == "network", index=index)
        yield path
    for view in animations:
        path = out / f"{_file_stem(view, log)}.gif"
        with each_once(heard) as heard:
            animate(folder, path, view, log=log)
        yield path


def _file_stem(view: str, log: bool) -> str:
    stem = NOT_IN_FILE_NAME.sub(lambda match: f"%{ord(match[0]):X}", view)
    # The pressure is always on a linear scale.
    return f"{stem}-log" if log and view != "pressure" else stem


def _choose_views(folder: Path, views: Sequence[str], gif: bool) -> tuple[list[str], list[str]]:
    """The views to draw as still pictures, and the views to animate."""
    if not views:
        return ([], ["conductance"]) if gif else _available_views(folder)
    if not gif:
        return list(views), []
    stills = [view for view in views if view in STILL_VIEWS]
    animations = [view for view in views if view not in STILL_VIEWS]
    return stills, animations


def _available_views(folder: Path) -> tuple[list[str], list[str]]:
    """The still pictures and the animations for which a folder has the files."""
    files = {"network": "network.graphml", "history": "history.csv"}
    other_views = [view for view, name in files.items() if (folder / name).exists()]
    if other_views and not (folder / "fields.h5").exists():
        return other_views, []
    catalogue = Catalogue(folder)
    if catalogue.has_entry_log:
        other_views.append("history")
    animations = ["conductance"] if len(catalogue) > 1 else []
    return [*PLOTTED_FIELDS, *other_views], animations
