"""A scheduler spends a millisecond on a task of any size. So a task computes its own small chunks."""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import dask.core
from dask.typing import Key

from daskivm.engine.executor import Graph

_MANY_CHUNKS = 16  # for one task; with fewer, the scheduler's share is small and it can balance them


def with_small_chunks_inlined(graph: Graph, steps: Sequence[Key], chunks: Collection[Key]) -> Graph:
    """Each of the `steps` that covers many `chunks` takes in their tasks, unless another needs them too."""
    if min(len(chunks), len(graph)) < _MANY_CHUNKS * len(steps):
        return graph
    needs = {key: dask.core.get_dependencies(graph, key) for key in graph}
    users = Counter(key for some in needs.values() for key in some)

    def private_chunks(key: Key) -> list[Key]:
        """A step's own chunks and their cuts. One that needs nothing is data, or is held on a worker."""
        if users[key] > 1 or not needs[key]:
            return []
        if key in chunks:
            return [key]
        below = [need for need in needs[key] if need in chunks and private_chunks(need)]
        return [key, *below] if len(below) == len(needs[key]) else []

    graph = dict(graph)
    for step in steps:
        own = [chunk for key in needs[step] for chunk in private_chunks(key)]
        if len(own) >= _MANY_CHUNKS:
            inside = {key: graph.pop(key) for key in [step, *own]}
            outside = list({need for key in inside for need in needs[key]} - inside.keys())
            graph[step] = (partial(_computed_here, inside, step, outside), *outside)
    return graph


def _computed_here(graph: Graph, key: Key, given: list[Key], *values: Any) -> Any:
    return dask.core.get(graph, [key], cache=dict(zip(given, values, strict=True)))[0]
