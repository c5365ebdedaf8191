"""All the pictures of an output folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from physarum_fem.output.saved import choose_state, saved_times
from physarum_fem.output.storage import writing
from physarum_fem.pictures.plots import FIELDS, animate, plot, plot_history


def album(
    folder: Path,
    out: Path,
    views: Sequence[str],
    *,
    log: bool,
    gif: bool,
    time: float | None,
    suffix: str,
) -> Iterator[Path]:
    """Write the pictures that are asked for, or else all that apply, and yield their paths."""
    has_history = (folder / "history.csv").exists()
    if not (views or gif or (folder / "fields.h5").exists()) and has_history:
        views = ["history"]
    index = -1 if list(views) == ["history"] else choose_state(folder, -1, time)[0]
    animated = [view for view in views or ["conductance"] if view in FIELDS] if gif else []
    if not views and not gif:
        views = [
            *FIELDS,
            *["network"] * (folder / "network.graphml").exists(),
            *["history"] * has_history,
        ]
        animated = ["conductance"] * (len(saved_times(folder)) > 1)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    scale = "-log" * log
    for view in (view for view in views if not (gif and view in FIELDS)):
        if view == "history":
            path = out / f"history.{suffix}"
            plot_history(folder, path=path)
        else:
            path = (
                out
                / f"{view}{scale * (view != 'pressure')}{'' if time is None else f'-t{time:g}'}.{suffix}"
            )
            field = "conductance" if view == "network" else view
            plot(folder, field, path=path, log=log, network=view == "network", index=index)
        yield path
    for view in animated:
        animate(folder, path := out / f"{view}{scale}.gif", view, log=log)
        yield path
