"""Runs a graph on the active client, or else on Dask's configured scheduler."""

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4
from weakref import WeakSet

import cloudpickle
import dask
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.typing import Key

from daskivm.engine.blas import one_blas_thread
from daskivm.engine.checkpoint import Checkpoint
from daskivm.engine.progress import Progress
from daskivm.errors import InputError, if_loaded

Graph = dict[Any, Any]
Takers = Mapping[Key, Callable[[Any], object]]
T = TypeVar("T")

PIECES = 64  # of a pass: each costs some milliseconds, and a killed fit loses the few that are in flight

_LARGEST_INLINE = 2**18  # bytes; a larger value would be copied through the scheduler with each graph
_TICKS = 100  # one for each percent of a progress bar
_ATTEMPTS = 3  # a worker may die; if they keep dying, the cause will not pass
_checked: WeakSet[Any] = WeakSet()  # clients whose cluster has this package


class Pieces(NamedTuple):
    """An output as a `merge` of pieces, which a checkpoint can keep one by one."""

    keys: dict[Hashable, Key]  # by a name that is the same in every run, in order
    merge: Callable[[Any, Any], Any] = add
    check: Callable[[Any, Any], None] | None = None  # raises if a piece is not as it was saved


class Plan(NamedTuple):
    graph: Graph
    outputs: list[Key]
    steps: list[Key]  # the tasks whose ends show progress
    options: Mapping[str, Any] = {}  # for `Client.get`
    pieces: Mapping[Key, Pieces] = {}  # with a checkpoint, of every output


class Capacity(NamedTuple):
    threads: int
    memory: float  # bytes


class Executor:
    """Lives for one fit, so that what it sends to a cluster is sent once."""

    def __init__(
        self, progress: bool = False, *, in_memory: bool = False, checkpoint: Checkpoint | None = None
    ) -> None:
        self.progress, self.checkpoint = Progress(progress), checkpoint
        self._sent: dict[Hashable, tuple[Any, Any]] = {}
        self._in_task = _in_task()
        # Inside a task, data in hand is best worked on the spot; the other slots may all be waiting too.
        self._get = dask.get if self._in_task and in_memory else get_scheduler() or dask.threaded.get
        owner = getattr(self._get, "__self__", None)
        self.client: Any = owner if hasattr(owner, "scatter") else None
        if self.client is not None and not self._in_task and self.client not in _checked:
            _require_installed(self.client)
            _checked.add(self.client)

    def threads(self) -> int:
        if self.client is None:
            return own_threads()
        return max(sum(self._workers().values()), 1)

    def _workers(self) -> dict[str, int]:
        """The threads of each, once there is one. An adaptive cluster grows only when a task waits."""
        if not self.client.nthreads():
            self.client.submit(_nothing, None, pure=False).result()
        return self.client.nthreads()

    def capacities(self) -> list[Capacity]:
        """Each worker's capacity, or else this process's. The client must have that memory as well."""
        from distributed.system import MEMORY_LIMIT

        if self.client is None:
            return [Capacity(self.threads(), _memory_of_this_task() if self._in_task else MEMORY_LIMIT)]
        workers = self.client.scheduler_info(n_workers=len(self._workers()))["workers"].values()
        return [
            Capacity(w["nthreads"], min(w["memory_limit"] or MEMORY_LIMIT, MEMORY_LIMIT)) for w in workers
        ]

    def memory_a_task(self) -> float:
        """The bytes that one task may use, while others run beside it."""
        return min(worker.memory / worker.threads for worker in self.capacities())

    def share(self, value: Any, identity: Hashable | None = None) -> Any:
        """`value` as a node of a graph: itself, or a future if it is too large to ride in one.

        A value with an `identity` stays on the cluster for later passes.
        """
        if self.client is None:
            return value
        if identity in self._sent and self._sent[identity][1].status == "finished":
            return self._sent[identity][1]
        size = value.nbytes if isinstance(value, np.ndarray) else len(cloudpickle.dumps(value))
        if size <= _LARGEST_INLINE and identity is None:
            return value
        self._workers()
        [future] = self.client.scatter([value], hash=False)
        if identity is not None:
            self._sent[identity] = value, future  # holding the value keeps an id() in the identity unique
        return future

    def remember(self, name: object, compute: Callable[[], T]) -> T:
        """What it was in the run that a checkpoint resumes."""
        return self.checkpoint.remember(name, compute) if self.checkpoint else compute()

    def run(self, title: str, build: Callable[[], Plan]) -> list[Any]:
        """Build the graph and compute its outputs."""
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._attempt(title, build())
            except CancelledError:
                # Dask recomputes what a dead worker held, except scattered values; those are sent again.
                self._sent.clear()
        return self._attempt(title, build())

    def _attempt(self, title: str, plan: Plan) -> list[Any]:
        if not (plan.pieces and (checkpoint := self.checkpoint)):
            return self._computed(title, plan, {})
        owners = {name: piece for piece in plan.pieces.values() for name in piece.keys}
        saved = [name for name in owners if checkpoint.has(name)]
        takers = {owners[name].keys[name]: partial(checkpoint.save, name) for name in owners.keys() - saved}
        # A saved piece of each kind is computed again, in case the data has changed where no stamp shows it.
        for check, name in {owners[name].check: name for name in saved}.items():
            if check and check not in checkpoint.checks_passed:
                takers[owners[name].keys[name]] = partial(check, checkpoint.load(name))
        if takers:
            graph = cull(plan.graph, list(takers))[0]
            self._computed(
                title, Plan(graph, [], [key for key in plan.steps if key in graph], plan.options), takers
            )
        checkpoint.checks_passed |= {piece.check for piece in plan.pieces.values()}
        return [
            reduce(piece.merge, map(checkpoint.load, piece.keys))
            for piece in map(plan.pieces.__getitem__, plan.outputs)
        ]

    def _computed(self, title: str, plan: Plan, takers: Takers) -> list[Any]:
        """The outputs. The result of each task in `takers` is handed over as it comes, and is not kept."""
        steps = plan.steps
        watched = steps[:: -(-len(steps) // _TICKS)] if self.progress.shown and steps else []
        with self.progress.stage(title, len(watched), len(plan.graph)) as advance:
            run = self._locally if self.client is None else self._on_cluster
            with one_blas_thread() if self.client is None and len(steps) > 1 else nullcontext():
                return run(plan, takers, watched, advance)

    def _locally(
        self, plan: Plan, takers: Takers, watched: list[Any], advance: Callable[[], object]
    ) -> list[Any]:
        taken = {(f"keep-{uuid4().hex}", 0): (take, key) for key, take in takers.items()}
        graph, outputs, marks = plan.graph | taken, [*plan.outputs, *taken], set(watched)
        with Callback(posttask=lambda key, *_: key in marks and advance()) if marks else nullcontext():
            if self._get is not dask.threaded.get or dask.config.get("pool", None):
                return list(self._get(graph, outputs))[: len(plan.outputs)]
            with ThreadPoolExecutor(self.threads()) as pool:  # Dask's own would have no threads after a fork
                return list(dask.threaded.get(graph, outputs, pool=pool))[: len(plan.outputs)]

    def _on_cluster(
        self, plan: Plan, takers: Takers, watched: list[Any], advance: Callable[[], object]
    ) -> list[Any]:
        from distributed import as_completed, worker_client

        # A future on a step would pin its result in memory; a future on an empty task after it does not.
        ticks = {(f"progress-{key[0]}", *key[1:]): (_nothing, key) for key in watched}
        with worker_client() if self._in_task else nullcontext(self.client) as client:
            futures = client.get(
                plan.graph | ticks, [*plan.outputs, *takers, *ticks], sync=False, **plan.options
            )
            outputs, others = futures[: len(plan.outputs)], futures[len(plan.outputs) :]
            for future in as_completed(others, loop=client.loop) if others else ():
                if future.key in takers:
                    takers[future.key](future.result())
                    future.release()
                elif future.status == "finished":
                    advance()
                elif not takers:
                    break
            # Ctrl-C ends this wait quietly. In `gather`, it would leave a traceback for each future.
            for future in as_completed(outputs, loop=client.loop) if outputs else ():
                if future.status != "finished":
                    break
            return client.gather(outputs)


def _nothing(_: object) -> None:
    return None


def own_threads() -> int:
    """The threads for work in this process. A task has its one slot of the worker."""
    return 1 if _in_task() else int(dask.config.get("num_workers", None) or CPU_COUNT)


def _memory_of_this_task() -> float:
    from distributed import get_worker
    from distributed.system import MEMORY_LIMIT

    worker = get_worker()
    return float(
        min(worker.memory_manager.memory_limit or MEMORY_LIMIT, MEMORY_LIMIT) / worker.state.nthreads
    )


def _require_installed(client: Any) -> None:
    """Checks that the cluster has the package, or the first graph would fail with an error of unpickling."""

    def is_installed() -> bool:  # local, so that it travels as code
        from importlib.util import find_spec

        return find_spec("daskivm") is not None

    on_workers = client.run(is_installed, on_error="ignore").values()
    for where, found in (("scheduler", client.run_on_scheduler(is_installed)), ("workers", all(on_workers))):
        if not found:
            raise InputError(f"daskivm is not installed on the cluster's {where}. Install it there too.")


def _in_task() -> bool:
    if (distributed := if_loaded("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True
