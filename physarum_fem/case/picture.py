"""The picture conductance.png of a run.

A serial command may have started a child process that loads the plotting libraries on a spare core
during the solve. That process then draws the picture. Otherwise this process draws it.
"""

from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem.case.case import Case, settings_of
from physarum_fem.errors import StackError, log_once
from physarum_fem.machine.isolation import call_isolated, has_server, preload_module, stop_server
from physarum_fem.output.storage import atomically
from physarum_fem.plotting.drawing import FIGURES_MODULE, solid
from physarum_fem.plotting.drawing.scene import Scene
from physarum_fem.plotting.states.saved_scenes import SavedScenes
from physarum_fem.state import discretisation_of

# The child process is used up to this number of cells. It is a round value. On a larger mesh the
# imports take little time compared with the solve, and the solve needs the child's memory.
MAX_CELLS_FOR_PRELOADED_PLOTTING = 100_000
# After this time the child is taken to hang, and this process draws the picture. It is a round
# value. With a much smaller one, a picture would be started twice on a slow machine.
PRELOADED_PLOTTING_TIMEOUT_SECONDS = 120


def prepare_picture(case: Case, problem: Any) -> None:
    """Stop the child process if it is not needed, or have it load the 3D renderer if that is."""
    if not has_server(FIGURES_MODULE):
        return
    settings = settings_of(case)
    is_large = discretisation_of(problem).cell_count > MAX_CELLS_FOR_PRELOADED_PLOTTING
    if not settings.output.picture or is_large:
        stop_server(FIGURES_MODULE)
    elif settings.mesh is not None and np.ptp(problem.domain.extent[:, 2]) > 0:
        preload_module(FIGURES_MODULE, solid.LIBRARY)


def write_picture(folder: Path, case: Case, log: bool) -> None:
    """Draw the last saved state, on a logarithmic scale if `log` is true. Not collective.

    A failure to draw is only a warning, since the results of the run must not be lost for a
    picture.

    Raises:
        OutputError: the picture was drawn, but could not be written.
    """
    try:
        png = _draw_png(SavedScenes(folder)[-1], log)
    except Exception as error:
        log_once(case.comm, f"The results are saved, but no picture could be made: {error}")
        return
    with atomically(folder / "conductance.png") as path:
        path.write_bytes(png)


def _draw_png(scene: Scene, log: bool) -> bytes:
    if has_server(FIGURES_MODULE) and len(scene.cells) <= MAX_CELLS_FOR_PRELOADED_PLOTTING:
        file = str(getattr(find_spec(FIGURES_MODULE), "origin", ""))
        timeout = PRELOADED_PLOTTING_TIMEOUT_SECONDS
        # After a failure in the child, this process tries again. It can explain the failure, or
        # work round it.
        with suppress(StackError):
            png = call_isolated(
                FIGURES_MODULE, file, "conductance_png", scene, log, True, timeout=timeout
            )
            if png:
                return bytes(png)
    from physarum_fem.plotting.drawing.figures import conductance_png

    return conductance_png(scene, log, False)
