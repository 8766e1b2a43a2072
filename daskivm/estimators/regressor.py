"""The estimator that needs no law of x and no tuning."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from daskivm.designs import Design
from daskivm.engine.blas import one_blas_thread
from daskivm.engine.mapping import map_rows
from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.errors import InputError, require_choice, require_count
from daskivm.estimators.base import IndexEstimator
from daskivm.estimators.summary import describe, render
from daskivm.links.bases import MOST_INDICES
from daskivm.stages.adaptive.all_rows import measure_all_rows, refine_on_all_rows
from daskivm.stages.adaptive.calibration import calibrate_noise
from daskivm.stages.adaptive.estimate import MEAN, SPREAD, Estimate
from daskivm.stages.adaptive.in_memory import fit_sample, on_sample
from daskivm.stages.adaptive.sample import Sample, Settings
from daskivm.stages.adaptive.screening import WORKING_COLUMNS, screen
from daskivm.stages.adaptive.uncertainty import Index, report_index
from daskivm.stages.evaluation import Scores, evaluate
from daskivm.stages.moments import require_design


class IndexVolatilityRegressor(RegressorMixin, IndexEstimator):
    """Fits y = f(beta.x) + g(G'x) eps with f and g unknown, and predicts the mean and the spread of y.

    Parameters
    ----------
    n_indices : the number of variance indices, from 1 to 5, or "auto".
    design : "auto", or the law of x for the Stein start. The refinement does not use it.
    mean : "index", or a scikit-learn regressor to cross-fit on the sample.
    refine : False stops at the Stein estimate.
    missing : "raise", or "drop" to skip rows with NaN or infinity; their predictions are then NaN.
    random_state : seeds the sample and the folds.
    progress : show a bar for each pass on standard error.

    Attributes
    ----------
    mean_index_, mean_index_se_ : (d,), unit length in the units of X, and standard errors.
    variance_index_, variance_index_se_ : (d, v), orthonormal columns, and standard errors.
        Both are zero for columns not selected. An error of 1 marks an index whose link is constant.
    heteroscedasticity_pvalue_ : of "the variance does not depend on x". From 0.01 up, the spread is constant.
    n_indices_ : v, which "auto" may set to 0.
    n_samples_, n_dropped_, n_truncated_, n_passes_ : rows used, dropped and clipped; passes over X.
    """

    SAVED_AS = "default"
    _SAVED = (
        *IndexEstimator._SAVED,
        "heteroscedasticity_pvalue_",
        "_model",
        "_indices",
        "_spread_range",
        "_constant_std",
    )

    def __init__(
        self,
        n_indices: int | str = 1,
        *,
        design: str | Design = "auto",
        mean: Any = "index",
        refine: bool = True,
        missing: str = "raise",
        random_state: Any = 0,
        progress: bool = False,
    ) -> None:
        self.n_indices = n_indices
        self.design = design
        self.mean = mean
        self.refine = refine
        self.missing = missing
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: Any) -> Self:
        """Estimate the model from X of shape (n, d) and y of shape (n,)."""
        settings = self._settings()
        table = self._table_to_fit(X, y, settings.n_indices or 1)
        wide = table.n_columns > WORKING_COLUMNS
        if wide and settings.design is not None and not hasattr(settings.design, "select"):
            raise InputError(
                f'Beyond {WORKING_COLUMNS} columns a design needs a select method; use design="auto".'
            )
        passes = self._passes(table, settings.design)

        if wide:
            estimate = screen(passes, settings)
            sample = estimate.sample
        else:
            sample = Sample(passes, draw_sample(passes, settings.seed), np.arange(table.n_columns))
        if not wide or settings.regressor is not None or not settings.refine:
            measure = on_sample if sample.complete or settings.refine else partial(measure_all_rows, passes)
            estimate = fit_sample(sample, settings, measure)
        if settings.refine and not sample.complete:
            refine_on_all_rows(passes, estimate, settings)

        self._record(estimate, passes, settings)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The conditional mean, shape (n,); with `return_std`, also the standard deviation."""
        table = self._table_to_predict(X)
        if not return_std:
            return self._map("predict", table, self._model.predict_mean, ())
        both = self._predict_all(table)
        return both[:, 0], both[:, 1]

    def predict_std(self, X: Any) -> Any:
        """The conditional standard deviation, shape (n,)."""
        return self._map("predict-std", self._table_to_predict(X), self._model.predict_std, ())

    def predict_interval(self, X: Any, coverage: float = 0.9) -> Any:
        """Lower and upper bounds, shape (n, 2), from the quantiles of the standardised residuals."""
        return self._predict_all(self._table_to_predict(X), coverage)[:, 2:]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared of the conditional mean, in one pass."""
        if sample_weight is not None:
            return float(super().score(X, y, sample_weight))
        return self._evaluate(X, y).r_squared

    def log_likelihood(self, X: Any, y: Any) -> float:
        """The mean Gaussian log-likelihood a row, in one pass."""
        return self._evaluate(X, y).log_likelihood

    def summary(self) -> str:
        """The test, both indices by feature name, and the rows used, as a table to read."""
        check_is_fitted(self)
        return render(describe(self))

    def _settings(self) -> Settings:
        if self.n_indices != "auto":
            require_count('n_indices (unless "auto")', self.n_indices)
            if int(self.n_indices) > MOST_INDICES:
                raise InputError(f"n_indices can be at most {MOST_INDICES}; got {self.n_indices}.")
        if self.design != "auto":
            require_design(self.design)
        if isinstance(self.mean, type) or not (hasattr(self.mean, "fit") and hasattr(self.mean, "predict")):
            require_choice("mean (unless a scikit-learn regressor)", self.mean, ("index",))
        return Settings(
            None if self.n_indices == "auto" else int(self.n_indices),
            None if isinstance(self.design, str) else self.design,
            None if isinstance(self.mean, str) else self.mean,
            bool(self.refine),
            self._seed(),
        )

    @one_blas_thread()
    def _record(self, estimate: Estimate, passes: Passes, settings: Settings) -> None:
        sample = estimate.sample
        model = replace(estimate.model(), noise=calibrate_noise(estimate))
        self._model = model.only(model.places_used)
        indices = {role: report_index(estimate, role, settings.refine) for role in (MEAN, SPREAD)}
        if settings.n_indices is None and not estimate.varies(SPREAD):
            indices[SPREAD] = Index(np.empty(0, dtype=int), *[np.empty((0, 0))] * 4)
        self._record_data(passes)
        self._record_indices(indices)
        self.heteroscedasticity_pvalue_ = estimate.pvalue
        clipped = np.mean(sample.scaling.clips(sample.block.x, model.places_used)) * passes.n_rows
        self.n_truncated_ = round(clipped) if estimate.n_clipped is None else estimate.n_clipped
        self._spread_range = np.quantile(model.std_at(model.spread.index(sample.z)), [0.01, 0.5, 0.99])
        self._constant_std = sample.y_scale * max(float(np.sqrt(np.mean(estimate.residual**2))), 1e-12)

    def _record_indices(self, indices: dict[str, Index]) -> None:
        mean, spread, d = indices[MEAN], indices[SPREAD], self.n_features_in_
        self._indices = indices
        self.mean_index_, self.mean_index_se_ = (
            mean.dense(v, d)[:, 0] for v in (mean.coefficients, mean.errors)
        )
        self.variance_index_, self.variance_index_se_ = (
            spread.dense(v, d) for v in (spread.coefficients, spread.errors)
        )
        self.n_indices_ = spread.coefficients.shape[1]

    def _state(self) -> dict[str, Any]:
        if self._model.regressor is not None:
            raise InputError(
                "A model with your own mean regressor cannot be saved as JSON, which holds no code. Store it "
                "with pickle or joblib.dump instead, and load only files that you trust."
            )
        return super()._state()

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._record_indices(self._indices)
        # A trial prediction fails if the parts do not fit together.
        if not np.isfinite(self._model.predict_all(0.9, self._model.scaling.centre[None])).all():
            raise ValueError("it predicts NaN")

    def _map(self, title: str, table: Any, function: Any, shape: tuple[int, ...]) -> Any:
        return map_rows(title, table, function, self._model.scaling.columns, shape, self.missing)

    def _predict_all(self, table: Any, coverage: float = 0.9) -> Any:
        """Columns: mean, std, lower, upper."""
        if not 0 < coverage < 1:
            raise InputError(f"coverage must lie strictly between 0 and 1; got {coverage!r}.")
        return self._map("predict", table, partial(self._model.predict_all, coverage), (4,))

    def _passes_to_judge(self, X: Any, y: Any) -> Passes:
        table = self._table_to_predict(X, y)
        if table.y is None:
            raise InputError("Judging a model needs y, but the target y is None.")
        return Passes(table, missing=self.missing, progress=self.progress)

    def _evaluate(self, X: Any, y: Any) -> Scores:
        return evaluate(self._passes_to_judge(X, y), self._model, self._constant_std)
