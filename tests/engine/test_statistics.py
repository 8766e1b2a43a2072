import re
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest

from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch
from daskivm.kernels.statistic import Range, Statistic, Sums
from daskivm.sources.containers import as_table

from support import ROOT


@dataclass(frozen=True)
class Seen(Sums):
    cross: np.ndarray
    y_range: Range
    positions: list


class Everything(Statistic):
    def compute(self, batch):
        return Seen(batch.y @ batch.x, Range.of(batch.y), batch.position.tolist())


@pytest.mark.parametrize("seed", range(4))
def test_any_statistic_reduces_in_any_chunking_over_the_rows_in_use(small_tasks, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(9000, 6)), rng.normal(size=9000)
    X[rng.choice(9000, 30), 5], y[rng.choice(9000, 30)] = np.nan, np.inf
    chunks = rng.integers(200, 5000, 2)
    passes = Passes(as_table(da.from_array(X, (chunks[0], 2)), da.from_array(y, chunks[1])), missing="drop")
    kept = np.isfinite(X[:, 5] + y)
    for columns in (None, np.array([0, 3])):  # the second still drops the rows with a gap in column 5
        seen = passes.reduce("everything", Everything(columns=columns))
        np.testing.assert_allclose(
            seen.cross, (y[kept] @ X[kept])[slice(None) if columns is None else columns]
        )
        assert seen.y_range == Range(y[kept].min(), y[kept].max())
        assert seen.positions == np.flatnonzero(kept).tolist()
    assert (passes.n_rows, passes.n_dropped, passes.n_passes) == (kept.sum(), (~kept).sum(), 2)


def test_a_rows_weight_and_group_stay_with_it():
    rows = np.arange(6)
    batch = Batch(rows[:, None] * 1.0, rows * 2.0, rows, weight=rows * 3.0, group=rows * 4)
    joined = Batch.concatenate([batch.where(rows > 3), batch.with_columns([0]).take(slice(2))])
    assert joined.position.tolist() == [4, 5, 0, 1] and joined.factors is None
    assert joined.weight.tolist() == [12, 15, 0, 3] and joined.group.tolist() == [16, 20, 0, 4]


def test_the_manuals_example_of_a_statistic_runs(clean):
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/code.md").read_text("utf-8"), re.DOTALL)
    names = {"X": da.from_array(clean.X, 300), "y": clean.y}
    exec(example, names)
    np.testing.assert_allclose(names["sums"].xy, clean.y @ clean.X[:, [0, 2]])
    assert names["sums"].rows == 2000
