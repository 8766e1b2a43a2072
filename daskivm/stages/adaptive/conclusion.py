"""From the last state of a fit to what outlives it: the model, and the findings."""

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.findings import Findings, ReportedIndex
from daskivm.kernels.robust import TINY_DEVIATION
from daskivm.model import Model
from daskivm.stages.adaptive.calibration import calibrate
from daskivm.stages.adaptive.cautions import cautions
from daskivm.stages.adaptive.drivers import find_drivers, follows_mean
from daskivm.stages.adaptive.state import MEAN, SPREAD, FitState
from daskivm.stages.adaptive.uncertainty import report_index
from daskivm.stages.adaptive.verdict import judge

_RANGE_LEVELS = (0.01, 0.5, 0.99)


@one_blas_thread()
def conclude(state: FitState) -> tuple[Model, Findings]:
    sample, functions = state.sample, state.functions()
    calibration, log_variance = calibrate(state)
    model = Model(functions.trimmed(), calibration)
    drivers = find_drivers(model, sample.batch.x, functions.places_read)
    judgement = judge(state, log_variance, drivers)
    reports_spread = state.spread.varies or state.settings.n_indices is not None
    clipped_share = np.mean(sample.scaling.clips(sample.batch.x, functions.index_places))
    return model, Findings(
        verdict=judgement.verdict,
        pvalue=state.pvalue,
        cautions=cautions(state, judgement),
        drivers=drivers,
        index_share=state.corrected_spread.index_share if state.corrected_spread else 1.0,
        follows_mean=follows_mean(state.mean_values, log_variance),
        mean_index=report_index(state, MEAN),
        variance_index=report_index(state, SPREAD) if reports_spread else ReportedIndex.none(),
        n_clipped=round(clipped_share * sample.n_rows) if state.n_clipped is None else state.n_clipped,
        std_range=np.quantile(sample.y_scale * np.exp(log_variance / 2), _RANGE_LEVELS),
        constant_std=sample.y_scale * max(float(np.sqrt(np.mean(state.residual**2))), TINY_DEVIATION),
    )
