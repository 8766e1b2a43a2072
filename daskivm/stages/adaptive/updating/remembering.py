"""The memory that a finished fit leaves."""

from dataclasses import replace

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.kernels.batch import evenly
from daskivm.kernels.losses import Tunings
from daskivm.kernels.robust import outlier_threshold, winsorized_rms
from daskivm.links.terms import term_columns
from daskivm.model.findings import Findings
from daskivm.model.memory import IndexMemory, Memory, Origin
from daskivm.solvers.renewal import Renewable
from daskivm.stages.adaptive.all_rows.levels import square_noise
from daskivm.stages.adaptive.findings.held_out import fingerprint
from daskivm.stages.adaptive.indices.sandwich import sums_of
from daskivm.stages.adaptive.indices.state import SPREAD, FitState, Role
from daskivm.stages.adaptive.updating.retesting import column_trends, is_flat

_HASHED_COLUMNS = 32  # enough to tell rows apart
_TERM_ROWS = 20_000  # enough to weigh the old rows against new ones


@one_blas_thread()
def remember(state: FitState, findings: Findings, mean_weight: float | None) -> Memory:
    sample, clustering = state.sample, state.sample.clustering
    sizes = np.abs(sample.resampled(state.standardised_residual))
    origin = Origin(
        columns=sample.draw.columns,
        scaling=sample.scaling,
        codes=sample.draw.dropped_codes,
        tunings=Tunings(state.mean_loss.tuning, state.correction_loss.tuning, state.spread_loss.tuning),
        cutoff=outlier_threshold(sizes / (winsorized_rms(sizes) or 1)) or 1.0,
        square_noise=square_noise(sizes),
        seed=state.settings.seed,
        rows=sample.n_rows,
        sampled=len(sample),
        mean_weight=mean_weight,
        grouped=len(clustering.edges),
        serial_rows=clustering.serial_rows,
        in_time=clustering.in_time,
        interleaved=state.interleaved,
        mean_in_doubt=state.mean_in_doubt,
        jumps=state.jumps,
        cautions=findings.cautions,
        tree_share=state.tree_share,
    )
    mean, spread = (_of_index(state, role) for role in Role)
    length, y_moments = int(sample.draw.table.x.shape[0]), sample.mean(sample.y[:, None] ** [1, 2])
    used = np.setdiff1d(sample.draw.columns, sample.draw.schema.left_out)  # an update does not read those
    seen = fingerprint(sample, used[evenly(len(used), _HASHED_COLUMNS)])
    terms, rows = _term_information(state), sample.n_rows
    return Memory(origin, mean, spread, terms, rows, length, float(rows), y_moments, fingerprint=seen)


def _of_index(state: FitState, role: Role) -> IndexMemory:
    sample, index, transform = state.sample_for(role), state[role], state.transform(role, state.residual)
    sums, trends = sums_of(state, role).over(index.function.columns, sample.covariance), None
    # A category's effects were fitted to these very rows, so they are no evidence for it.
    fitted = np.setdiff1d(list(sample.factors), index.function.columns).astype(int)
    scores = np.where(np.isin(sample.places, fitted)[:, None], 0.0, sums.entry.scores)
    if is_flat(state, role):
        trends = column_trends(state.plain.sample, transform(state.residual))
        trends = replace(trends, by_cluster=sample.clustering.in_pools(trends.by_cluster))
    fisher = replace(sums.fisher, by_cluster=sample.clustering.in_pools(sums.fisher.by_cluster))
    covariance = None if role is SPREAD and not sample.factors else sample.covariance
    kept = Renewable(sums.columns, fisher, replace(sums.entry, scores=scores))
    return IndexMemory(kept, index.fit.dense, covariance, transform, trends)


def _term_information(state: FitState) -> np.ndarray | None:
    if (mean := state.corrected_mean) is None:
        return None
    sample, some = state.sample, evenly(len(state.sample), _TERM_ROWS)
    matrix = term_columns(mean.stack.terms, sample.z[some], mean.base(sample.rows, state.fold_units)[some])
    matrix *= np.sqrt(state.correction_loss.information[some])
    return matrix @ matrix.T * sample.n_rows / matrix.shape[1]
