"""The versioned record of a fit: dicts, lists, arrays and plain values, which JSON and pickles both hold.

The names here are the format. The classes behind them are free to change.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskivm.designs import Gamma, Gaussian, ScoreMatching, StudentT
from daskivm.designs.laws import EstimatedGaussian
from daskivm.kernels.clusters import ClusterSums
from daskivm.kernels.codes import Code
from daskivm.kernels.losses import HuberTuning, StudentTuning, Tunings
from daskivm.kernels.residuals import Transform
from daskivm.kernels.trends import Trends
from daskivm.links.bases import RadialBasis, SplineBasis
from daskivm.links.index_function import IndexFunction
from daskivm.links.interactions import Interaction, Interactions
from daskivm.links.stack import CorrectedMean, SpreadCorrection, Stack
from daskivm.links.terms import Margin
from daskivm.links.trees import CrossFittedTrees, Forest
from daskivm.model.background import Background
from daskivm.model.baseline import Baseline, CellMeans, CellSums, Split
from daskivm.model.cross_fitted import CrossFittedRegressor
from daskivm.model.distribution import Additive, Noise
from daskivm.model.encoding import Calendar, Factor, LeftOut, Number
from daskivm.model.extent import Extent
from daskivm.model.findings import (
    ByLevel,
    Combination,
    Coverage,
    Drivers,
    Effect,
    Findings,
    Following,
    Projection,
    ReportedIndex,
)
from daskivm.model.fingerprint import Fingerprint
from daskivm.model.functions import Functions
from daskivm.model.horizon import Horizon
from daskivm.model.levels import LevelEffects
from daskivm.model.memory import IndexMemory, Memory, Origin
from daskivm.model.older.indicators import Indicators
from daskivm.model.older.intervals import Shape, Tables
from daskivm.model.pockets import Pocket
from daskivm.model.predictor import Calibration, Model
from daskivm.model.scaling import Scaling
from daskivm.model.schema import Schema
from daskivm.model.support import Support
from daskivm.solvers.fisher import EntryScores, FisherSums
from daskivm.solvers.renewal import Renewable

FORMAT_VERSION = 4

Record = dict[str, Any]


@dataclass(frozen=True)
class _Layout:
    """`keys` are the arguments of `kind`, or `key=name` if they differ. One with a default may be absent."""

    kind: type
    keys: str

    @cached_property
    def attributes(self) -> dict[str, str]:
        return {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in self.keys.split()}


# The only types that a record can ask for.
_LAYOUTS = {
    "model": _Layout(
        Model, "functions calibration noise support extent pockets horizons stand_ins background"
    ),
    "background": _Layout(Background, "centre weights errors leverages error_share"),
    "noise": _Layout(
        Noise,
        "residuals rows atoms hazards steps anchors spacings support "
        "gives_mean gives_std least_std stray_size most_novelty",
    ),
    "additive": _Layout(Additive, "constants margins"),
    "tables": _Layout(Tables, "levels quantiles shape means masses rows"),
    "horizon": _Layout(Horizon, "feature years factors"),
    "pocket": _Layout(Pocket, "feature low high factor"),
    "functions": _Layout(
        Functions,
        "scaling y_centre y_scale mean_index spread_index flexible_mean spread_correction schema "
        "mean_levels spread_levels",
    ),
    "findings": _Layout(
        Findings,
        "verdict pvalue cautions drivers index_share follows_mean mean_index variance_index n_clipped "
        "std_range constant_std by_group by_run target r_squared gain "
        "combinations following unseen_ratio exact small_effects only_shape coverages fingerprint baseline "
        "holdout",
    ),
    "coverage": _Layout(Coverage, "nominal overall shares band overall_band"),
    "fingerprint": _Layout(Fingerprint, "columns hashes sampled repeated totals rows"),
    "baseline": _Layout(Baseline, "splits fitted y_range"),
    "split": _Layout(Split, "column ends in_tenths"),
    "cell-means": _Layout(CellMeans, "shares rows means variances design_effects"),
    "cell-sums": _Layout(CellSums, "plain squares by_pool"),
    "drivers": _Layout(Drivers, "columns importance std_ratio effects lower upper abs_ratio by_level"),
    "by-level": _Layout(ByLevel, "feature codes log_std"),
    "combination": _Layout(Combination, "course ratio lower upper"),
    "following": _Layout(Following, "share course power beyond"),
    "effect": _Layout(Effect, "columns part quiet loud ratio overall lower upper course depends_on"),
    "level-effects": _Layout(LevelEffects, "feature effects errors scale centre inflation"),
    "interactions": _Layout(Interactions, "terms seed by_row"),
    "interaction": _Layout(Interaction, "factors numbers tables whole"),
    "corrected-mean": _Layout(CorrectedMean, "indices stack"),
    "corrected-spread": _Layout(SpreadCorrection, "stack bounds shift"),
    "stack": _Layout(Stack, "shares terms coefficients bounds trees"),
    "margin": _Layout(Margin, "column knots heights"),
    "trees": _Layout(CrossFittedTrees, "columns forests seed coded unknown"),
    "forest": _Layout(Forest, "splits thresholds leaves members"),
    "scaling": _Layout(Scaling, "columns centre scale low high codes factors widening"),
    "function": _Layout(IndexFunction, "columns directions basis coefficients"),
    "spline": _Layout(SplineBasis, "knots"),
    "radial": _Layout(RadialBasis, "centres widths low high"),
    "cross-fitted": _Layout(
        CrossFittedRegressor, "regressors seed names columns y_centre y_scale factors given encodings"
    ),
    "calibration": _Layout(Calibration, "reach=index_bounds fitted log_variance loudest"),
    "shape": _Layout(Shape, "columns coefficients knots quantiles"),
    "support": _Layout(Support, "low high codes"),
    "extent": _Layout(Extent, "directions low high rows ends"),
    "schema": _Layout(Schema, "encoded encodings"),
    "number": _Layout(Number, "fill marked"),
    "factor": _Layout(Factor, "keys labels shares seen spellings rows"),
    "levels": _Layout(Indicators, "keys labels shares seen"),
    "calendar": _Layout(Calendar, "reading trend parts zone codes"),
    "left-out": _Layout(LeftOut, "why keeps_row"),
    "code": _Layout(Code, "column value rows"),
    "index": _Layout(
        ReportedIndex, "columns coefficients errors standardised standardised_errors by_column projection"
    ),
    "projection": _Layout(Projection, "features weights"),
    "memory": _Layout(
        Memory, "origin mean spread terms rows length weight y_moments later fingerprint files"
    ),
    "origin": _Layout(
        Origin,
        "columns scaling codes tunings cutoff square_noise seed rows sampled mean_weight grouped serial_rows "
        "in_time interleaved mean_in_doubt jumps cautions tree_share",
    ),
    "index-memory": _Layout(IndexMemory, "sums dense covariance transform trends"),
    "renewable": _Layout(Renewable, "columns fisher entry"),
    "fisher-sums": _Layout(FisherSums, "rows pearson score information meat by_cluster"),
    "entry-scores": _Layout(EntryScores, "scores variance"),
    "cluster-sums": _Layout(ClusterSums, "sizes squares totals"),
    "trends": _Layout(Trends, "moments by_cluster"),
    "transform": _Layout(Transform, "clip softening slope centre scale remainder"),
    "tunings": _Layout(Tunings, "mean_index mean spread"),
    "huber-tuning": _Layout(HuberTuning, "floor cutoff"),
    "student-tuning": _Layout(StudentTuning, "floor df curvature"),
    "gaussian": _Layout(Gaussian, "mean cov"),
    "estimated-gaussian": _Layout(EstimatedGaussian, ""),
    "student-t": _Layout(StudentT, "df"),
    "gamma": _Layout(Gamma, "shape scale"),
    "score-matching": _Layout(ScoreMatching, "basis ridge"),
}
_NAMES = {layout.kind: name for name, layout in _LAYOUTS.items()}


def to_record(value: Any) -> Any:
    """An object of the user's own passes through as it is."""
    if type(value) in _NAMES:
        name = _NAMES[type(value)]
        paths = _LAYOUTS[name].attributes
        return {"type": name} | {key: to_record(getattr(value, path)) for key, path in paths.items()}
    if isinstance(value, dict):
        return {key: to_record(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_record(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_record(value: Any) -> Any:
    """A key that its type does not have is an error: it may be one that was misspelt."""
    if isinstance(value, list):
        return [from_record(item) for item in value]
    if not isinstance(value, dict):
        return value
    parts = {key: from_record(item) for key, item in value.items()}
    if "type" not in parts:
        return parts
    layout = _LAYOUTS[parts["type"]]
    del parts["type"]
    return layout.kind(**{layout.attributes[key]: item for key, item in parts.items()})
