"""Writes Dask arrays to Zarr arrays with the same chunks."""

import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten

from daskivm.engine.executor import Executor, Graph, Plan
from daskivm.engine.layout import upstream


def store_arrays(title: str, sources: list[da.Array], targets: list[Any], progress: bool) -> None:
    name = f"{title.replace(' ', '-')}-{uuid.uuid4().hex}"
    writes: Graph = {
        (name, number, *key[1:]): (partial(_write, target, key[1:]), key)
        for number, (source, target) in enumerate(zip(sources, targets, strict=True))
        for key in flatten(source.__dask_keys__())
    }
    Executor(progress).run(title, lambda: Plan(upstream([*sources]) | writes, list(writes), list(writes)))


def _write(target: Any, place: tuple[int, ...], chunk: np.ndarray) -> None:
    target.blocks[place] = chunk
