"""Every column alone against the spread about the fitted mean, in one pass."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from daskivm.engine.columns import Factors
from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch, dense
from daskivm.kernels.clusters import run_length
from daskivm.kernels.marginal import HIGHEST_POWER, marginal_tests, sidak
from daskivm.kernels.residuals import Transform
from daskivm.kernels.screening import ColumnScreen, ColumnSums
from daskivm.kernels.statistic import FLOAT_BYTES, Footprint, Statistic, Sums
from daskivm.model.distribution import Noise
from daskivm.model.encoding import Calendar, Encoding, LeftOut, Levels, Number, calendar_part, keyed
from daskivm.model.findings import Findings
from daskivm.model.predictor import Model
from daskivm.model.schema import Schema

DISCOVERY_RATE = 0.05  # at which the command and the report count the columns found
_SOFTENING = 8.0  # median squares; w then follows r^2 over the bulk, which is efficient, and log r^2 beyond
_NOISE_LEVELS = np.linspace(0, 1, 2002)[1:-1]
_CLUSTERS = (16, 64)  # groups are pooled into so many; more cost memory, and fewer cost power
_CLUSTER_SUMS = 2**21  # clusters times columns, in a task's result
_LEAST_PVALUE = 1e-300


class Scan(NamedTuple):
    """A scan's results: each of shape (d,), and NaN for a column that cannot be tested."""

    std_ratio: np.ndarray
    z: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray


@dataclass(frozen=True, eq=False)
class _Scores:
    """A row's factors: w's slope in the log-variance, w, the log widening, and its cluster in each way."""

    model: Model
    transform: Transform
    scale: float
    clusters: int
    run_rows: int | None

    def __call__(self, batch: Batch) -> np.ndarray:
        functions = self.model.functions
        residual = (batch.y - self.model.fitted_mean(batch.x)) / self.scale
        # The mean's own error differs by row: it is larger on new rows, and smaller on fitted ones.
        widening = np.log(functions.scaling.widening_at(functions.rows(batch.x).x))
        ways = [] if batch.group is None else list(batch.group.T % self.clusters)
        ways += [batch.position // self.run_rows % self.clusters] if self.run_rows else []
        return np.column_stack([self.transform.slopes(residual), self.transform(residual), widening, *ways])


@dataclass(frozen=True, eq=False)
class _ScanSums(Sums):
    columns: ColumnSums
    levels: ColumnSums | None  # of the indicators of those columns' levels
    moments: np.ndarray  # the sums of w's slope, and then as `marginal_tests` takes them
    clusters: np.ndarray  # (ways, G), their rows


@dataclass(frozen=True, eq=False)
class _Scanning(Statistic[_ScanSums]):
    encodings: dict[int, Encoding]  # of the columns that have levels
    clusters: int
    ways: int

    def compute(self, batch: Batch) -> _ScanSums:
        assert batch.factors is not None
        slope, w, u, *ways = batch.factors.T
        inside = np.reshape(ways, (self.ways, 1, len(batch))) == np.arange(self.clusters)[:, None]
        flat = inside.reshape(-1, len(batch))
        batch, screen = replace(batch, factors=np.vstack([w, u, flat * w, flat]).T), self._screen
        first = 0 if self.columns is None else int(self.columns[0])
        indicators = [
            _indicators(encoding, dense(batch.x[:, np.array([j - first])])[:, 0].astype(float))
            for j, encoding in self.encodings.items()
            if 0 <= j - first < batch.x.shape[1]
        ]
        levels = screen.compute(replace(batch, x=np.vstack(indicators).T)) if indicators else None
        moments = np.sum([slope, w, w**2, w**3, u, u**2, w * u], axis=1)
        return _ScanSums(screen.compute(batch), levels, moments, inside.sum(axis=2))

    @property
    def _screen(self) -> ColumnScreen:
        return ColumnScreen(highest_power=HIGHEST_POWER)

    def footprint(self, width: int) -> Footprint:
        by_cluster = 6 * self.ways * self.clusters * FLOAT_BYTES * width  # three powers, of w and of 1
        own = self._screen.footprint(width)
        return replace(own, result_bytes=own.result_bytes + by_cluster)


def _indicators(encoding: Encoding, values: np.ndarray) -> np.ndarray:
    """Indicators (k, n) of a category's common levels, of those of a date's parts, or of a number's gaps."""
    if isinstance(encoding, Levels):
        return (keyed(values) == encoding.keys[:, None]).astype(np.int8)
    if isinstance(encoding, Calendar):
        parts = (_indicators(factor, calendar_part(name, values)) for name, factor in encoding.parts.items())
        return np.vstack([_indicators(encoding.trend, values), *parts])
    return (~np.isfinite(values)).astype(np.int8)[None]


def scan(passes: Passes, model: Model, findings: Findings, *, in_runs: bool) -> Scan:
    """`in_runs` takes neighbouring rows for dependent. The `passes` read all the fitted columns."""
    from scipy.stats import false_discovery_control

    schema, d = model.functions.schema, passes.n_columns
    clusters, ways = int(np.clip(_CLUSTER_SUMS // d, *_CLUSTERS)), passes.table.n_groupings + in_runs
    run_rows = run_length(passes.length) if in_runs else None
    scores = _Scores(model, _transform(model), float(findings.std_range[1]), clusters, run_rows)
    encodings = {
        j: encoding for j, encoding in schema.by_column.items() if len(_indicators(encoding, np.zeros(1)))
    }
    panels = passes.sweep(
        "scan columns", Factors(scores, columns=model.columns), _Scanning(encodings, clusters, ways)
    )

    sensitivity, *moments = panels[0].moments / panels[0].columns.rows
    sizes = panels[0].clusters if ways else None

    def tests(parts: list[ColumnSums]) -> tuple[np.ndarray, np.ndarray]:
        found = [marginal_tests(sums.centred(), np.array(moments), sizes) for sums in parts]
        changes, pvalues = [test.change for test in found], [test.pvalue for test in found]
        return np.hstack([[], *changes]), np.hstack([[], *pvalues])

    change, pvalue = tests([panel.columns for panel in panels])
    of_levels = tests([panel.levels for panel in panels if panel.levels])
    _merge_levels(schema, encodings, change, pvalue, *of_levels)
    pvalue, qvalue = np.maximum(pvalue, _LEAST_PVALUE), np.full(d, np.nan)
    if (tested := np.isfinite(pvalue)).any():
        qvalue[tested] = false_discovery_control(pvalue[tested])
    with np.errstate(all="ignore"):
        return Scan(np.exp(change / sensitivity / 2), -ndtri(pvalue / 2) * np.sign(change), pvalue, qvalue)


def _transform(model: Model) -> Transform:
    """Made for the fitted law of the noise, so that no rows are needed before the pass."""
    noise = ndtri(_NOISE_LEVELS)
    if isinstance(model.noise, Noise):
        noise = model.noise.typical_residuals(noise)
    return Transform.for_spread(noise, _SOFTENING)


def _merge_levels(
    schema: Schema,
    encodings: dict[int, Encoding],
    change: np.ndarray,
    pvalue: np.ndarray,
    level_change: np.ndarray,
    level_pvalue: np.ndarray,
) -> None:
    """Gives a column with levels, in place, the test of its clearest level, or that of its line."""
    for j, encoding in schema.by_column.items():
        if isinstance(encoding, Levels | LeftOut):  # its numbers are only keys
            change[j] = pvalue[j] = np.nan
    start = 0
    for j, encoding in encodings.items():
        own = slice(start, start := start + len(_indicators(encoding, np.zeros(1))))
        changes, pvalues = np.append(change[j], level_change[own]), np.append(pvalue[j], level_pvalue[own])
        if isinstance(encoding, LeftOut) or not (count := np.isfinite(pvalues).sum()):
            continue
        best = np.nanargmin(pvalues)
        is_pair = isinstance(encoding, Levels) and len(encoding.seen) == 2  # its two tests are one
        change[j] = changes[best] if best == 0 or isinstance(encoding, Number) else abs(changes[best])
        pvalue[j] = sidak(pvalues[best], 1 if is_pair else count)
