"""The `physarum` command and its subcommands.

Each subcommand imports the solver only when it runs, so that the help appears at once.
"""

import atexit
import errno
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

import physarum_fem
from physarum_fem import examples
from physarum_fem.cli.start import preload_plotting, started
from physarum_fem.cli.streams import requiring_output, set_output, treat_output_as_log
from physarum_fem.machine.child import GARBAGE_COLLECTION_THRESHOLD
from physarum_fem.machine.job import launched_rank
from physarum_fem.machine.signals import STOP_SIGNALS, deferring_signals, exit_at_second_interrupt

app = typer.Typer(
    help="Adaptive transport networks of the slime mould, on meshes and on graphs.",
    epilog="Exit status: 0 done, 2 bad input, 3 not converged or stopped, 1 any other failure.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# The arguments and options that several subcommands have in common.
CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A case file, or an example's name.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The output folder. By default a new folder in results/."),
]
Ranks = Annotated[
    int,
    typer.Option("-n", "--ranks", min=1, metavar="RANKS", help="Run on this number of MPI ranks."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the case, as in model.mu=1.5. May be repeated.",
    ),
]


def _print_version(is_requested: bool) -> None:
    if is_requested:
        print(f"physarum-fem {physarum_fem.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@contextmanager
def _started_with_case(
    name: str, assignments: list[str] | None, ranks: int, *, saves: bool = False
) -> Iterator[Any]:
    """Start MPI as `started` does, and yield the case with its --set options. Collective."""
    with started(ranks, saves=saves):
        from physarum_fem.case.syntax import parse_assignment

        overrides = dict(map(parse_assignment, assignments or []))
        yield physarum_fem.load_case(name, overrides)


def _element_noun(case: Any) -> str:
    return "edges" if "graph" in case.settings else "cells"


@app.command()
def run(
    case: CaseName,
    out: Out = None,
    ranks: Ranks = 1,
    assignments: Assignments = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the checkpoint.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Solve a case."""
    treat_output_as_log()
    preload_plotting(case, ranks, assignments or [])
    with _started_with_case(case, assignments, ranks, saves=True) as loaded:
        from physarum_fem.cli.progress import progress, report

        solve = loaded.settings["solve"]
        is_root = loaded.comm.rank == 0
        with progress(solve["until"], solve["tolerance"], visible=is_root) as monitor:
            result = physarum_fem.run(
                loaded, out, resume=resume, overwrite=overwrite, monitor=monitor
            )
        if is_root:
            print(report(result.summary, result.folder, _element_noun(loaded)))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder to write the example to.")
    ] = Path(),
) -> None:
    """List the examples, or copy one for editing."""
    descriptions = examples.descriptions()
    if name is None:
        print("\n".join(f"{key:<13}{text}" for key, text in descriptions.items()))
    elif _is_first_process():
        if name not in descriptions:
            _fail(f"there is no example '{name}'. The examples are: {', '.join(descriptions)}.")
        _write_example(name, out)


def _write_example(name: str, out: Path) -> None:
    treat_output_as_log()
    try:
        written = examples.copy(name, out)
    except FileExistsError as error:
        _fail(f"{error.filename or error} already exists. Move it, or use --out DIR.")
    except OSError as error:
        is_disk_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        message = f"{out.absolute()} cannot be written to: {error.strerror}."
        _fail(message, status=1 if is_disk_full else 2)
    print(f"Wrote {', '.join(map(str, written))}. Solve it with: physarum run {written[0]}")


def _fail(message: str, status: int = 2) -> NoReturn:
    """Print an error and exit, without MPI. The default status is that for bad input."""
    print(message, file=sys.stderr)
    sys.exit(status)


def _is_first_process() -> bool:
    """Whether this process is serial, or is rank 0 of a launcher's job."""
    return launched_rank() in (None, 0)


@app.command()
def check(
    case: CaseName,
    picture: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The picture to write. By default CASE-check.png."),
    ] = None,
    no_picture: Annotated[
        bool, typer.Option("--no-picture", help="Do not draw a picture.")
    ] = False,
    ranks: Ranks = 1,
    assignments: Assignments = None,
) -> None:
    """Show what is read from a case, without solving it."""
    with _started_with_case(case, assignments, ranks) as loaded:
        from physarum_fem.case.description import check as describe

        if no_picture:
            picture = None
        elif picture is None:
            picture = Path(f"{loaded.path.stem}-check.png")
        text = describe(loaded, picture)
        if loaded.comm.rank == 0:
            print(text)


def _parse_numbers(text: str, option: str) -> list[float]:
    """The numbers in a text, separated by commas or spaces."""
    return [_parse_number(word, option) for word in text.replace(",", " ").split()]


def _parse_number(text: str, option: str) -> float:
    """A decimal number or a fraction. `option` is the name to show in an error."""
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise typer.BadParameter(
            f"{option} takes numbers such as 0.1 or 1/30, not '{text}'."
        ) from None


@app.command()
def converge(
    case: CaseName,
    levels: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The number of meshes. Each halves the cell size h. By default 3."
        ),
    ] = None,
    out: Out = None,
    ranks: Ranks = 1,
    assignments: Assignments = None,
    overwrite: Overwrite = False,
    sizes: Annotated[
        list[str] | None,
        typer.Option(metavar="H,H,...", help="The cell sizes, in any ratios. Replaces --levels."),
    ] = None,
    more: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")] = None,
) -> None:
    """Measure errors, orders and the limit under refinement."""
    if more and not sizes:
        raise typer.BadParameter(f"'{more[0]}' follows no option. Cell sizes come after --sizes.")
    cell_sizes = None
    if sizes:
        # In `--sizes 0.1 0.05`, all sizes but the first arrive in `more`.
        words = sizes + (more or [])
        cell_sizes = _parse_numbers(" ".join(words), "--sizes")
    with _started_with_case(case, assignments, ranks) as loaded:
        from physarum_fem.output.folder import chosen_folder

        def print_level(row: Any) -> None:
            if loaded.comm.rank == 0:
                print(f"solved on {row.cells} {_element_noun(loaded)}", flush=True)

        name = f"{loaded.path.stem}-convergence"
        with chosen_folder(loaded.comm, out, name, latest=overwrite) as out:
            study = physarum_fem.converge(
                loaded, levels, sizes=cell_sizes, out=out, overwrite=overwrite, monitor=print_level
            )
        if loaded.comm.rank == 0:
            print(f"{study}\nWrote {out}/convergence.csv, .json and .png.")


@app.command()
def fit(
    case: CaseName,
    out: Out = None,
    ranks: Ranks = 1,
    assignments: Assignments = None,
    overwrite: Overwrite = False,
) -> None:
    """Find the exponent and the fluctuation that best explain a measured network."""
    with _started_with_case(case, assignments, ranks) as loaded:
        from physarum_fem.cli.fit import fit_case

        fit_case(loaded, out, overwrite=overwrite)


@app.command()
def plot(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a run, which may still be running.")
    ],
    views: Annotated[
        list[str] | None,
        typer.Option(
            "--field",
            metavar="NAME",
            help="What to draw: conductance, pressure, flux, mesh, network, history, or a field of "
            "your own. By default everything. May be repeated.",
        ),
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Use a logarithmic scale.")] = False,
    gif: Annotated[bool, typer.Option("--gif", help="Animate the saved states.")] = False,
    time: Annotated[
        float | None, typer.Option(help="The time of a saved state. By default the last.")
    ] = None,
    suffix: Annotated[
        str, typer.Option("--format", help="The file format: png, pdf or svg.")
    ] = "png",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the pictures. By default DIR/plots."),
    ] = None,
) -> None:
    """Draw pictures and animations of a run."""
    treat_output_as_log()
    with started() as world:
        from physarum_fem.plotting.states.folder_figures import write_figures

        if world.rank > 0:
            return
        target = out or folder / "plots"
        paths = write_figures(
            folder, target, views or [], log=log, gif=gif, time=time, suffix=suffix
        )
        for path in paths:
            print(f"Wrote {path}", flush=True)


@app.command()
def distance(
    files: Annotated[list[Path], typer.Argument(metavar="A B [C ...]", help="Pictures or arrays.")],
    spacing: Annotated[
        str,
        typer.Option(metavar="H[,H,...]", help="The size of a pixel, or its size along each axis."),
    ] = "1",
    mask: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A picture that is white where mass may travel."),
    ] = None,
    cost: Annotated[
        str,
        typer.Option(metavar="FILE", help="The cost per unit length, as a picture or a number."),
    ] = "1",
    leak: Annotated[
        str | None,
        typer.Option(
            metavar="L",
            help="Do not normalise the masses. Mass may vanish or appear at the cost of a path of "
            "length L.",
        ),
    ] = None,
    accuracy: Annotated[
        float, typer.Option(metavar="FRACTION", help="The relative error to reach.")
    ] = 1e-3,
    bounds: Annotated[
        bool,
        typer.Option("--bounds", help="Also print guaranteed bounds. Needs exactly two files."),
    ] = False,
    max_cells: Annotated[
        int | None,
        typer.Option(metavar="N", help="The most cells that a mesh may have. By default 1000000."),
    ] = None,
    ranks: Ranks = 1,
) -> None:
    """Find the earth mover's distance between pictures.

    For more than two files, the distances between all pairs are printed as a CSV table.
    """
    if len(files) < 2:
        raise typer.BadParameter("give two files or more.")
    if bounds and len(files) > 2:
        raise typer.BadParameter(f"--bounds needs exactly two files, not {len(files)}.")
    pixel_sizes = _parse_numbers(spacing, "--spacing")
    leak_length = None if leak is None else _parse_number(leak, "--leak")
    with started(ranks) as world:
        from physarum_fem.cli.distance import print_distances

        print_distances(
            world,
            files,
            bounds=bounds,
            max_cells=max_cells,
            spacing=pixel_sizes,
            mask=mask,
            cost=cost,
            leak=leak_length,
            accuracy=accuracy,
        )


@app.command()
def doctor(ranks: Ranks = 1) -> None:
    """Report the libraries, hosts and threads, and try a small solve and a write."""
    with started(ranks) as world:
        from physarum_fem.cli.doctor import run_checks

        run_checks(world)


def main() -> None:
    """Run the command line. Only rank 0 shows help and mistakes in the arguments."""
    # The libraries create about 300,000 objects that are never garbage. Scanning them repeatedly,
    # and once more at the exit, would take a fifth of the time of a small run.
    gc.set_threshold(GARBAGE_COLLECTION_THRESHOLD)
    atexit.register(gc.freeze)
    set_output(enabled=_is_first_process())
    exit_at_second_interrupt()
    # A run defers signals from here on. The other subcommands have nothing to save.
    signals = STOP_SIGNALS if sys.argv[1:2] == ["run"] else ()
    with requiring_output(), deferring_signals(*signals):
        app(prog_name="physarum")
