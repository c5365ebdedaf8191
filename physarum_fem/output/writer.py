"""`Writer`, which saves any sequence of states with the user's own fields, in format 3.

A state is added in three steps, so that the folder is valid whenever the process is killed:

1. The ranks write its new arrays into free datasets of the `ArrayPool`.
2. Rank 0 adds its line to fields.jsonl, which marks the state as saved.
3. Rank 0 adds its grid to fields.xdmf.
"""

import hashlib
import json
import os
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from mpi4py import MPI

from physarum_fem.base.parallel import block_range, on_root, persistent_communicator, same_ranks
from physarum_fem.errors import InputError, OutputError, each_once, log_once
from physarum_fem.inputs.converters import finite, instance, mapped
from physarum_fem.inputs.validation import validated
from physarum_fem.output.array_pool import ArrayPlaces, ArrayPool
from physarum_fem.output.catalogue import EntryLog, StateEntry
from physarum_fem.output.folder import Folder
from physarum_fem.output.storage import Redistribution, write_blocks
from physarum_fem.output.user_fields import as_columns, evaluate_fields
from physarum_fem.output.xdmf_index import XdmfIndex
from physarum_fem.state import State, discretisation_of, label, solution_of

# If each rank has solved a whole problem for itself, their states count as the same if their
# figures agree to this relative difference. It is a round value, which allows for the rounding
# errors of different processors. With a much larger one, the states of a sweep would pass.
SAME_STATE_TOLERANCE = 1e-9

# The Writers of this process that are open, by their folders. Only their rank 0 lists them.
_open_writers: "weakref.WeakValueDictionary[str, Writer]" = weakref.WeakValueDictionary()


def _as_state(name: str, value: Any) -> Any:
    """Convert `state`. A run on a graph gives None on all ranks but the first."""
    return None if value is None else instance(State, wanted="a state of a solver")(name, value)


class _WriteCall(NamedTuple):
    """What one rank has given to `Writer.write`, for a comparison with the other ranks."""

    ranks: int
    is_on_writer_ranks: bool
    figures: list[float | None]
    names: list[str]


class Writer:
    """Saves any sequence of states with your own fields, for ParaView and `load_state`.

    The states may belong to different problems, and lie on different meshes or graphs. A mesh, or
    any other array that has not changed, is stored only once. When `write` returns, the state is
    on the disk, and stays readable even if the process is killed. All calls are collective.

    The writer locks its folder until it is closed. Use it in a `with` statement, or call `close`.

    Args:
        folder: the folder to write to. It is created if it does not exist.
        overwrite: whether to replace results that the folder already holds. They are removed only
            when the first state is written.
        comm: the ranks that write. A mesh must lie on these ranks. If each rank has a whole graph
            or mesh, the state of the first rank is written.

    Raises:
        InputError: another run is writing to the folder. Or the folder holds results, and
            `overwrite` is false.

    Example:
        >>> import physarum_fem as pf
        >>> problem = pf.graph.GraphProblem(pf.graph.ring(), {"source": 1, "sink": -1})
        >>> with pf.Writer("sweep") as writer:
        ...     for mu in (0.25, 0.5):
        ...         state = pf.steady_state(problem.replace(mu=mu))
        ...         writer.write(state, fields={"exponent": mu}, time=mu)
        >>> pf.saved_times("sweep")
        [0.25, 0.5]
        >>> pf.load_state("sweep").fields["exponent"].tolist()
        [0.5, 0.5]
    """

    @validated()
    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        # The communicator of a mesh is freed with that mesh, and the writer may live longer.
        comm = persistent_communicator(comm)
        self._comm = comm
        # The user's program may change its working folder between two states.
        self._path = Path(folder).absolute()
        self._key = os.path.realpath(self._path)
        self._heard: set[str] = set()
        self._files: _WriterFiles | None = None
        on_root(comm, self._require_no_open_writer)
        with ExitStack() as held:
            self._folder = held.enter_context(Folder(comm, self._path))
            if not overwrite:
                self._folder.claim(overwrite=False, can_resume=False)
            self._earlier_results = on_root(comm, self._folder.list_results)
            # A writer that is never closed gives up its folder when it is freed.
            self._unlock = weakref.finalize(self, held.pop_all().close)
        if comm.rank == 0:
            _open_writers[self._key] = self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_class: type[BaseException] | None, *_: object) -> None:
        if error_class is None:
            self.close()
        else:
            # The error may be on this rank alone, so no collective call may follow.
            self._release()

    @validated(state=_as_state, fields=mapped(), time=finite)
    def write(
        self,
        state: State[Any],
        fields: Mapping[str, Any] | None = None,
        *,
        time: float | None = None,
    ) -> None:
        """Add a state. If that fails, the folder keeps all earlier states, and more may follow.

        ParaView plays the states in the order in which they are written. It shows their times if
        every state has one and they increase. Otherwise it numbers the states 0, 1, 2 and so on.

        Args:
            state: a state of any problem.
            fields: your own fields by their names, which may differ from state to state. On a mesh,
                a continuous Function is saved by its values at the vertices. Any other Function,
                and a UFL expression, is saved by its mean on each cell. An array has a row for each
                cell that this rank owns, or it comes from `to_numpy`. On a graph, an array has a
                row for each edge or for each node. The pair ("edges", array) or ("nodes", array)
                says which, and ("points", array) gives the `points` of `to_numpy` a row each. A
                field may also be a number, or have any other form that `delta` takes.
            time: the time to save in place of the state's own, such as the parameter of a sweep.

        Raises:
            InputError: a field or its name cannot be used, or the writer is closed.
            OutputError: a file could not be written.
        """
        if not self._unlock.alive:
            raise InputError(f"the Writer of {self._path} is closed, so it takes no more states.")
        fields = self._agreed_fields(state, fields or {}, time)
        is_whole = self._comm.bcast(state is not None and state.problem.comm.size == 1)
        # The same field would give the same warning at every state.
        with each_once(self._heard) as self._heard:
            if is_whole:
                on_root(self._comm, lambda: self._save(MPI.COMM_SELF, state, fields, time))
            else:
                self._save(self._comm, state, fields, time)

    def close(self) -> None:
        """Release the folder and its unused space. A second call does nothing."""
        if not self._unlock.alive:
            return
        try:
            on_root(self._comm, self._finish)
        finally:
            self._release()

    def _release(self) -> None:
        """Give up the folder. Not collective."""
        self._unlock()
        if _open_writers.get(self._key) is self:
            del _open_writers[self._key]

    def _require_no_open_writer(self) -> None:
        if self._key in _open_writers:
            raise InputError(
                f"an earlier Writer of this program still holds {self._path}. Call its close first."
            )

    def _agreed_fields(
        self, state: State[Any] | None, fields: Mapping[str, Any], time: float | None
    ) -> dict[str, Any]:
        """Check that all ranks make the same call, and give the fields in the order of rank 0."""
        call = None
        if state is not None:
            comm = state.problem.comm
            figures = [time, state.time, state.problem.mu, state.power, state.total_conductance]
            names = [repr(name) for name in fields]
            call = _WriteCall(comm.size, same_ranks(comm, self._comm), figures, names)
        calls = self._comm.allgather(call)
        _require_same_calls(calls)
        if state is None:
            return {}
        return {name: fields[name] for name in sorted(fields, key=_place_in(calls[0].names))}

    def _save(
        self, comm: MPI.Comm, state: State[Any], fields: Mapping[str, Any], time: float | None
    ) -> None:
        """Write a state that lies on `comm`, whose first rank is also the writer's first."""
        discretisation = discretisation_of(state.problem).at(state.time)
        redistribution = Redistribution(comm, discretisation.grid())
        regions = discretisation.region_names()
        blocks, entry = _contents(redistribution, state, fields, regions)
        if time is not None:
            entry = replace(entry, time=float(time))
        shapes = dict(redistribution.shapes(blocks))
        # The notes are a text, with one byte for each entry.
        shapes["notes"] = (shapes["notes"][0], "|u1")
        digests = _digests(comm, blocks)

        # No file has been touched so far, so a faulty field has done no harm.
        places = on_root(comm, lambda: self._opened(regions).pool.place(shapes, digests))
        for name, locations in places.to_write.items():
            new_blocks = {key: blocks[key] for key in locations}
            write_blocks(comm, self._path / name, locations, new_blocks)
        on_root(comm, lambda: self._opened(regions).commit(entry, places, digests, regions))

    def _opened(self, regions: Mapping[str, str]) -> "_WriterFiles":
        """The files, which are begun at the first state. Only rank 0 calls this."""
        if self._files is None:
            self._folder.remove(self._earlier_results)
            self._files = _WriterFiles(self._path, regions)
        return self._files

    def _finish(self) -> None:
        """The work of `close`. Only rank 0 calls this."""
        if self._files is not None:
            self._files.finish()
        elif self._earlier_results:
            message = f"No state was written, so {self._path} keeps its earlier results."
            log_once(MPI.COMM_SELF, message)


class _WriterFiles:
    """The files of a `Writer`. Only rank 0 has them."""

    def __init__(self, folder: Path, regions: Mapping[str, str]) -> None:
        self._log = EntryLog(folder)
        self._xdmf = XdmfIndex(folder, regions)
        self.pool = ArrayPool(folder)
        self._count = 0
        self._last_time: float | None = None
        self._has_explained_numbers = False

    def commit(
        self,
        entry: StateEntry,
        places: ArrayPlaces,
        digests: Mapping[str, bytes],
        regions: Mapping[str, str],
    ) -> None:
        """List a state whose arrays have been written, either in both indices or in neither."""
        self.pool.confirm(places, digests)
        entry = replace(entry, arrays=places.arrays)
        try:
            self._log.append(entry)
            self._xdmf.append(entry, regions)
        except BaseException:
            with suppress(OutputError):
                self._log.keep(self._count)
            raise
        self._count += 1
        self._explain_numbers(entry.time)
        self._last_time = entry.time

    def finish(self) -> None:
        """Release the unused space. The files are valid already, so a failure does no harm."""
        if self._count > 0:
            with suppress(OutputError):
                self._xdmf.rewrite()
            self.pool.shrink()

    def _explain_numbers(self, time: float | None) -> None:
        """Say once why ParaView shows numbers, if some of the states have times."""
        if not self._xdmf.hides_times or self._has_explained_numbers:
            return
        self._has_explained_numbers = True
        texts = ["no time" if each is None else f"t = {each:g}" for each in (time, self._last_time)]
        log_once(
            MPI.COMM_SELF,
            f"State {self._count - 1} has {texts[0]}, and the state before it has {texts[1]}. "
            "ParaView needs times that increase, so it will show the numbers of all states in "
            "place of their times. The times are saved too.",
        )


def _place_in(names: list[str]) -> Callable[[object], int]:
    return lambda name: names.index(repr(name))


def _require_same_calls(calls: list[_WriteCall | None]) -> None:
    """Refuse a call unless all ranks give the same state, and fields of the same names."""
    first = calls[0]
    if first is None or (first.ranks > 1 and None in calls):
        raise InputError("state must be a state of a solver, not None.")
    for rank, call in enumerate(calls):
        if call is None:
            continue
        if not (call.is_on_writer_ranks or call.ranks == first.ranks == 1):
            raise InputError(
                f"the state lies on other ranks than the Writer: on {call.ranks} against "
                f"{len(calls)}, or in another order. Give the Writer comm=problem.comm."
            )
        ours, theirs = np.array([first.figures, call.figures], dtype=float)
        if not np.allclose(ours, theirs, rtol=SAME_STATE_TOLERANCE, atol=0, equal_nan=True):
            raise InputError(
                f"rank {rank} gives another state or time than rank 0, and only one could be "
                "written. For a separate series on each rank, give each Writer its own folder and "
                "comm=MPI.COMM_SELF."
            )
        if set(call.names) != set(first.names):
            name = min(set(call.names) ^ set(first.names))
            raise InputError(
                f"all ranks must give the same fields, but only one of the ranks 0 and {rank} "
                f"gives {name}."
            )


def _contents(
    redistribution: Redistribution,
    state: State[Any],
    fields: Mapping[str, Any],
    regions: Mapping[str, str],
) -> tuple[dict[str, np.ndarray], StateEntry]:
    """This rank's block of each array of a state, and the state's entry without its arrays."""
    problem = state.problem
    discretisation = discretisation_of(problem)
    groups = {
        "state": discretisation.fields(solution_of(state)),
        "problem": discretisation.problem_data(state.time or 0.0),
    }
    taken_names = {name for group in groups.values() for arrays in group for name in arrays}
    given = evaluate_fields(state, fields, taken_names)
    groups["user"] = as_columns(given)

    blocks = redistribution.mesh()
    for group, arrays in groups.items():
        blocks |= {f"{group}/{name}": each for name, each in redistribution.fields(arrays).items()}
    comm = redistribution.comm
    grid = redistribution.grid
    notes = comm.bcast(json.dumps(grid.notes | {"regions": regions}).encode())
    on_every_rank = {"notes": np.frombuffer(notes, np.uint8), "markers": grid.markers.astype(float)}
    for key, array in on_every_rank.items():
        # An empty dataset would have no place in a file.
        if len(array):
            blocks[key] = array[block_range(comm, len(array))]

    given_arrays = given.on_cells | given.on_points
    entry = StateEntry(
        time=_plain_number(state.time),
        power=float(state.power),
        free_energy=_plain_number(state.free_energy),
        total_conductance=float(state.total_conductance),
        residual=_plain_number(state.residual),
        mu=_plain_number(problem.mu),
        label=label(problem),
        arrays={},
        on_points=[name for group in groups.values() for name in group.on_points],
        value_shapes={name: list(array.shape[1:]) for name, array in given_arrays.items()},
    )
    return blocks, entry


def _plain_number(value: float | None) -> float | None:
    """A finite number as a float of Python, and anything else as None."""
    return float(value) if value is not None and np.isfinite(value) else None


def _digests(comm: MPI.Comm, blocks: Mapping[str, np.ndarray]) -> dict[str, bytes]:
    """A hash of the contents of each distributed array. Only rank 0 gets them."""
    own = {
        key: hashlib.sha256(np.ascontiguousarray(block).reshape(-1).data).digest()
        for key, block in blocks.items()
    }
    by_rank = comm.gather(own)
    if by_rank is None:
        return {}
    return {key: hashlib.sha256(b"".join(each[key] for each in by_rank)).digest() for key in own}
