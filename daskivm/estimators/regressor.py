"""The estimator that needs no law of x and no tuning."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from daskivm.designs import Design
from daskivm.engine.checkpoint import Checkpoint
from daskivm.engine.mapping import columns_to_read, framed
from daskivm.engine.passes import Passes
from daskivm.engine.survey import Census, level_names
from daskivm.errors import InputError, NoRows, require_choice, require_count, warn_user
from daskivm.estimators.base import IndexEstimator, RandomState
from daskivm.estimators.fitted_default import FittedDefault
from daskivm.kinds import ADDED_COLUMNS
from daskivm.links.bases import MOST_INDICES
from daskivm.model.background import SpeltOut
from daskivm.model.cross_fitted import CrossFittedRegressor
from daskivm.model.findings import Findings, ReportedIndex
from daskivm.model.memory import MOST_FILES, Memory
from daskivm.model.predictions import central_levels, checked_levels
from daskivm.model.predictor import Model
from daskivm.model.projector import Projector
from daskivm.model.records import Record
from daskivm.sources.choice import places_of
from daskivm.sources.table import Table
from daskivm.stages.adaptive.driver import fit_default
from daskivm.stages.adaptive.indices.state import Settings
from daskivm.stages.adaptive.sample.working_set import WORKING_COLUMNS
from daskivm.stages.adaptive.updating.arrival import Arrival, Namer
from daskivm.stages.adaptive.updating.driver import update_default
from daskivm.stages.evaluation import Judged, ScoreSums, evaluate
from daskivm.stages.limits import require_same_rows
from daskivm.stages.moments import require_design
from daskivm.stages.scan import scan
from daskivm.summary.facts import describe, feature_names
from daskivm.summary.sections import Summary
from daskivm.summary.tables import coef_table, driver_table, level_table
from daskivm.summary.wording import summary_sections

if TYPE_CHECKING:
    import pandas as pd


class IndexVolatilityRegressor(RegressorMixin, FittedDefault, IndexEstimator):
    """Fits y = f(beta.x) + g(G'x) eps with f and g unknown, and predicts the mean and the spread of y.

    Parameters
    ----------
    n_indices : int or "auto"
        The number of variance indices, from 1 to 5.
    design : "auto" or a design
        The law of x for the Stein start. The refinement does not use it.
    mean : "auto", "index" or a scikit-learn regressor
        "auto" is the index, plus smooth terms and trees where held-out rows call for them. "index" is the
        index alone. A regressor is cross-fitted on the sample.
    spread : "auto" or "index"
        The same choice for the log-variance.
    refine : bool
        False stops at the Stein estimate.
    missing : "raise", "drop" or "keep"
        "drop" skips rows with NaN or infinity, whose predictions are then NaN. "keep" takes a gap in X as
        information, and drops only rows without y.
    categorical : sequence of str or int
        Names or places of numeric columns to treat as categories. Text needs no listing.
    serial : bool or "auto"
        Whether neighbouring rows are dependent, as over time. "auto" looks, if there are no groups.
    random_state : int, Generator or None
        Seeds the sample and the folds.
    progress : bool
        Show a bar for each pass on standard error.
    checkpoint : path, optional
        A local folder in which `fit` keeps its finished work, so that the same call can go on after it was
        killed. The folder may hold sampled rows until the fit succeeds.

    Attributes
    ----------
    verdict_ : str
        "varies", "constant", or "unclear" if errors of the mean, or dependence, could explain the spread.
    cautions_ : list of str
        Sentences, each with its way out; empty on clean data.
    term_names_ : ndarray of shape (d,)
        The columns of X, or the terms that categories, dates and gaps become.
    mean_index_, mean_index_se_ : ndarray of shape (d,)
        Of unit length in the units of X, and its standard errors. Zero for columns not selected,
        unless they are among a wide table's many small effects.
    variance_index_, variance_index_se_ : ndarray of shape (d, v)
        The same, with orthonormal columns. An error of 1 marks an index that the data does not support.
    heteroscedasticity_pvalue_ : float
        Of "the residuals' variance does not depend on x".
    index_share_ : float
        The share of the spread's held-out gain over a constant that the indices earn alone.
    n_indices_ : int
        v, which "auto" may set to 0.
    n_samples_, n_dropped_, n_truncated_, n_passes_ : int
        The rows used, dropped and clipped, and the most times that any chunk of X was read.

    Examples
    --------
    >>> import numpy as np
    >>> from daskivm import IndexVolatilityRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(4000, 5))
    >>> y = X[:, 0] + np.exp(X[:, 3] / 2) * rng.normal(size=4000)
    >>> model = IndexVolatilityRegressor().fit(X, y)
    >>> model.verdict_, list(model.drivers().index)
    ('varies', ['x3'])
    """

    LATER_ARGUMENTS: ClassVar[Record] = IndexEstimator.LATER_ARGUMENTS | {
        "spread": "index",
        "categorical": (),
        "serial": False,
    }
    _MISSING = ("raise", "drop", "keep")

    def __init__(
        self,
        n_indices: int | str = 1,
        *,
        design: str | Design = "auto",
        mean: str | BaseEstimator = "auto",
        spread: str = "auto",
        refine: bool = True,
        missing: str = "raise",
        categorical: Sequence[str | int] = (),
        serial: bool | str = "auto",
        random_state: RandomState = 0,
        progress: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.n_indices = n_indices
        self.design = design
        self.mean = mean
        self.spread = spread
        self.refine = refine
        self.missing = missing
        self.categorical = categorical
        self.serial = serial
        self.random_state = random_state
        self.progress = progress
        self.checkpoint = checkpoint

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Estimate the model, in a few passes over the rows.

        Parameters
        ----------
        X : table of shape (n, d)
            An array or a frame, in memory, in Dask or in Zarr. A frame may hold text and dates.
        y : array of shape (n,)
            The target. Rows are paired by position.
        sample_weight : array of shape (n,), optional
            How much each row counts. Its scale does not matter, and zero leaves the row out.
        groups : array of shape (n,), or table of shape (n, 2), optional
            Rows that share a label, in either column, may be dependent. They need not be adjacent.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> IndexVolatilityRegressor().fit(X, y).n_passes_
        1
        """
        settings = self._settings()
        table = self._table_to_fit(X, y, sample_weight, groups)
        if table.n_columns > WORKING_COLUMNS and not (
            settings.design is None or hasattr(settings.design, "select")
        ):
            raise InputError(
                f'Beyond {WORKING_COLUMNS} columns a design needs a select method; use design="auto".'
            )

        def fit(seed: int, checkpoint: Checkpoint | None) -> None:
            passes = self._passes(table, settings.design, checkpoint, self._census(table))
            found = fit_default(passes, replace(settings, seed=seed))
            self._record_data(passes)
            self._record(*found)

        self._resumably(table, fit)
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Take in new rows without the old ones. On an unfitted model this is `fit`.

        It updates the indices, the links, the levels' effects, the test and the calibration. Trees, knots and
        the columns' scales stay as the first fit left them. If the result may differ from one fit to all the
        rows, `cautions_` says why until the next `fit`. An empty or repeated batch is skipped with a warning.

        Parameters
        ----------
        X, y : table of shape (n, d), array of shape (n,)
            Rows with the fitted columns, and their targets.
        sample_weight, groups : array of shape (n,), optional
            As in `fit`. Weights keep their scale from one call to the next.

        Returns
        -------
        self
            The updated estimator. After an error it is as it was.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> model = IndexVolatilityRegressor().fit(X[:3000], y[:3000])
        >>> model.partial_fit(X[3000:], y[3000:]).n_samples_
        4000
        """
        try:
            take_in = self._update if self.__sklearn_is_fitted__() else self.fit
            take_in(X, y, sample_weight, groups)
        except NoRows as error:
            warn_user(f"This batch was skipped. {error}")
        return self

    def _update(self, X: Any, y: Any, weight: Any, groups: Any) -> None:
        memory = self._require_memory()
        raw = self._table_to_fit(X, y, weight, groups, self._fitted_names)
        require_same_rows(memory.origin, raw)
        passes = self._passes_to_read(self._matched(raw, watching=True), memory.origin.columns)
        namer: Namer = partial(level_names, raw, passes.executor)
        settings = replace(self._settings(), design=None, seed=memory.origin.seed)
        arrival = Arrival.of(passes, self._schema, self._baseline, memory, settings, namer)
        if memory.fingerprint and memory.fingerprint.repeats(arrival.row_hashes):
            raise NoRows("The model has seen its rows before, or nearly all of them. Pass only new rows.")
        with passes.executor.progress.stage("update the model"):
            self._record(*update_default(arrival, self._model, self._findings))
        self.n_samples_, self.n_dropped_ = self.n_samples_ + passes.n_rows, self.n_dropped_ + passes.n_dropped
        self.n_passes_ = max(self.n_passes_, passes.n_passes)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Each row's mean.

        Parameters
        ----------
        X : table of shape (n, d)
            Rows with the fitted columns. Lazy input gives lazy output.
        return_std : bool
            Return the standard deviation too.

        Returns
        -------
        array of shape (n,), or a pair of them
            The conditional mean, then the conditional standard deviation if asked.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> mean, std = IndexVolatilityRegressor().fit(X, y).predict(X, return_std=True)
        >>> round(float(((y - mean) / std).std()), 1)
        1.0
        """
        table = self._table_to_predict(X)
        if not return_std:
            return self._map("predict", table, self._model.predict_mean, ())
        both = self._predictions(table)
        return both[:, 0], both[:, 1]

    def predict_std(self, X: Any) -> Any:
        """Each row's spread.

        Parameters
        ----------
        X : table of shape (n, d)
            Rows with the fitted columns. Lazy input gives lazy output.

        Returns
        -------
        array of shape (n,)
            The conditional standard deviation, in the units of y.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> IndexVolatilityRegressor().fit(X, y).predict_std(X[:3]).compute().shape
        (3,)
        """
        return self._map("predict-std", self._table_to_predict(X), self._model.predict_std, ())

    def predict_quantiles(self, X: Any, levels: Sequence[float]) -> Any:
        """Quantiles of each row's predictive distribution. They never cross.

        Parameters
        ----------
        X : table of shape (n, d)
            Rows with the fitted columns. Lazy input gives lazy output.
        levels : sequence of float
            Between 0 and 1. One too extreme for the fitted rows to show is extrapolated, with a warning.

        Returns
        -------
        array of shape (n, len(levels))
            In the units of y.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> at_risk = IndexVolatilityRegressor().fit(X, y).predict_quantiles(X, [0.01])[:, 0]
        >>> round(float((y < at_risk).mean()), 2)
        0.01
        """
        table = self._table_to_predict(X)
        return self._predictions(table, checked_levels(self._model, levels))[:, 2:]

    def predict_interval(self, X: Any, coverage: float = 0.9) -> Any:
        """The two quantiles around the middle of each row's distribution.

        Parameters
        ----------
        X : table of shape (n, d)
            Rows with the fitted columns. Lazy input gives lazy output.
        coverage : float
            The chance that y lies between them.

        Returns
        -------
        array of shape (n, 2)
            The lower and the upper end.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> lower, upper = IndexVolatilityRegressor().fit(X, y).predict_interval(X, 0.8).T
        >>> round(float(((lower <= y) & (y <= upper)).mean()), 1)
        0.8
        """
        return self.predict_quantiles(X, central_levels(coverage))

    def predict_cdf(self, X: Any, y: Any) -> Any:
        """The predicted chance of a value at or below y.

        Parameters
        ----------
        X : table of shape (n, d)
            Rows with the fitted columns. Lazy input gives lazy output.
        y : array of shape (n,), or float
            A value for each row, or one for all.

        Returns
        -------
        array of shape (n,)
            Near 0 or 1 for the rows that surprise the model.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> round(float(IndexVolatilityRegressor().fit(X, y).predict_cdf(X, y).mean()), 1)
        0.5
        """
        if isinstance(y, Real):
            return self._map(
                "predict-cdf", self._table_to_predict(X), partial(_cdf_at, self._model, float(y)), ()
            )
        return self._predictions(self._table_with_target(X, y))[:, -1]

    def explain(self, X: Any) -> Any:
        """Why each row is as uncertain as it is: a factor on its deviation for each driver.

        The factors are Shapley values of the log deviation, against typical values of the drivers. Columns
        that nearly repeat each other count as one, under the first's name, and so do many small effects.

        Parameters
        ----------
        X : table of shape (n, d)
            Rows with the fitted columns. Lazy input gives lazy output.

        Returns
        -------
        DataFrame
            A row's product is its `predict_std` over one typical deviation. The last column, "(other)", is
            for lesser columns, and for the doubt about an unseen level or a far value.

        Examples
        --------
        >>> import numpy as np
        >>> from daskivm import IndexVolatilityRegressor
        >>> X = np.random.default_rng(0).normal(size=(4000, 3))
        >>> model = IndexVolatilityRegressor().fit(X[:, :2], np.exp(X[:, 1] / 2) * X[:, 2])
        >>> model.explain(np.array([[0.0, 1.4]])).round().to_dict("records")
        [{'x1': 2.0, '(other)': 1.0}]
        """
        table = self._table_to_predict(X)
        names, explanation = self._explanation()
        return framed(self._map("explain", table, explanation, (len(names),)), names, X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Judge the predicted mean, in one pass. It says nothing of the spread.

        Parameters
        ----------
        X, y : table of shape (n, d), array of shape (n,)
            Rows with the fitted columns, and their targets.
        sample_weight : array of shape (n,), optional
            How much each row counts.

        Returns
        -------
        float
            R squared.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> 0.5 < IndexVolatilityRegressor().fit(X, y).score(X, y) < 1
        True
        """
        return self._evaluate(self._judged(X, y, sample_weight), whole=False).r_squared

    def log_likelihood(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Judge the predicted mean and spread together, in one pass.

        Parameters
        ----------
        X, y : table of shape (n, d), array of shape (n,)
            Rows with the fitted columns, and their targets.
        sample_weight : array of shape (n,), optional
            How much each row counts.

        Returns
        -------
        float
            The mean Gaussian log-likelihood a row. Higher is better.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> round(IndexVolatilityRegressor().fit(X, y).log_likelihood(X, y), 1)
        -1.4
        """
        return self._evaluate(self._judged(X, y, sample_weight), whole=False).log_likelihood

    def scan(self, X: Any, y: Any, groups: Any = None) -> "pd.DataFrame":
        """Test each column alone against the spread about the fitted mean, in one pass.

        Unlike `drivers`, it holds no other column fixed, so whatever goes with a driver is found too.

        Parameters
        ----------
        X, y : table of shape (n, d), array of shape (n,)
            Rows with all the fitted columns, and their targets. They may be the fitted rows.
        groups : array of shape (n,), or table of shape (n, 2), optional
            As in `fit`.

        Returns
        -------
        DataFrame by column
            `std_ratio` is the factor on the deviation over 2.56 deviations of the column, which for a normal
            one is from its 10% to its 90% quantile; or between its two values; or between its clearest level
            and the rest. `z` is the `pvalue` as a normal score with that sign. `qvalue` is the least false
            discovery rate at which the column is found. All are NaN for a constant or left-out column.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> int((IndexVolatilityRegressor().fit(X, y).scan(X, y).qvalue < 0.001).sum())
        1
        """
        import pandas as pd

        check_is_fitted(self)
        table = self._matched(self._table_to_fit(X, y, None, groups, self._fitted_names))
        if lacks_groups := self._findings.by_group and table.groups is None:
            warn_user(
                "The model was fitted to groups of rows, but the scan has none. Its p-values hold only if "
                "each group's rows are adjacent. Pass groups, or --group."
            )
        passes = self._passes_to_read(table, np.union1d(np.arange(table.n_columns), self._model.columns))
        passes.leave_out(list(self._model.support.codes))
        found = scan(passes, self._model, self._findings, in_runs=self._findings.by_run or lacks_groups)
        return pd.DataFrame(found._asdict(), pd.Index(feature_names(self), name="column", dtype=object))

    def drivers(self, beyond_mean: bool = False) -> "pd.DataFrame":
        """The columns that move the spread, the most important first; none if it is constant.

        Parameters
        ----------
        beyond_mean : bool
            Compare only rows of the same predicted mean. A column that moves the spread only by moving the
            mean is then left out.

        Returns
        -------
        DataFrame by column
            `importance` sums to 1. `std_ratio` is the typical factor on the predicted deviation as the column
            goes from its 10% to its 90% quantile, or from its quietest level to its loudest, with a 90% range
            from `lower` to `upper`. In `abs_ratio`, rises and falls do not cancel: it is exp of a row's mean
            absolute change in log deviation.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> IndexVolatilityRegressor().fit(X, y).drivers().importance.tolist()
        [1.0]
        """
        check_is_fitted(self)
        return driver_table(self, beyond_mean)

    def coef_table(self, which: str = "variance", number: int = 0, by: str = "term") -> "pd.DataFrame":
        """The coefficients of an index, the largest first.

        Parameters
        ----------
        which : "variance" or "mean"
            The kind of index.
        number : int
            Which of several variance indices, from 0.
        by : "term" or "column"
            "term" has a row for each number and common level. "column" has one for each input column, and
            takes the whole effect of a category or a date as one column of unit deviation.

        Returns
        -------
        DataFrame
            `coefficient` is in the units of X, with its `se` and a 95% interval from `lower` to `upper`.
            `standardised` is for columns of unit deviation. Both have unit length: they are not slopes.
            They leave out the corrections, such as interactions; `level_table` has a level's whole effect.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> IndexVolatilityRegressor().fit(X, y).coef_table().coefficient.abs().round(2).tolist()
        [1.0]
        """
        check_is_fitted(self)
        require_choice("which", which, ("variance", "mean"))
        require_choice("by", by, ("term", "column"))
        return coef_table(self, which, number, by)

    def level_table(self, column: str | int) -> "pd.DataFrame":
        """Each level's shrunk effect with the other columns held fixed, the loudest level first.

        Parameters
        ----------
        column : str or int
            A category's name or place, or a part of a date, such as "day weekday".

        Returns
        -------
        DataFrame by level
            `rows` counts those that its effects rest on. `mean_effect` is in the units of y. `std_ratio` is
            the factor on `predict_std`, with a 90% range from `lower` to `upper`. Both are against the
            typical level.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from daskivm import IndexVolatilityRegressor
        >>> X = pd.DataFrame({"shop": ["east", "north", "west"] * 500})
        >>> y = np.random.default_rng(0).normal(scale=[1, 4, 2] * 500)
        >>> list(IndexVolatilityRegressor().fit(X, y).level_table("shop").index)
        ['north', 'west', 'east']
        """
        check_is_fitted(self)
        return level_table(self, column)

    def summary(self, details: bool = False) -> str:
        """The answer, any cautions, the fit's quality and the indices.

        Parameters
        ----------
        details : bool
            Give every leading driver, and each index as a table by term, with standard errors.

        Returns
        -------
        str
            A notebook displays it as tables.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> print(IndexVolatilityRegressor().fit(X, y).summary().splitlines()[0])
        The spread of y varies with the columns (p < 1e-16).
        """
        check_is_fitted(self)
        return Summary.of(summary_sections(describe(self), details))

    def _require_memory(self) -> Memory:
        if self._memory is None:
            raise InputError(
                "This model was saved in format 1 or 2, which keep no sums to update. Fit it again."
            )
        return self._memory

    def _remember_files(self, identities: Sequence[str]) -> None:
        memory = self._require_memory()
        self._memory = replace(memory, files=[*memory.files, *identities][-MOST_FILES:])

    def _census(self, table: Table) -> Census:
        given: Any = () if self.categorical is None else self.categorical
        named = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        known = [table.column_name(j) for j in range(table.n_columns)] if named else []
        if bad := [
            j
            for j in named
            if not isinstance(j, str) and (isinstance(j, bool | np.bool_) or j not in range(len(known)))
        ]:
            raise InputError(
                f"categorical takes names of columns, or places below {len(known)}; got {bad[0]!r}."
            )
        places = places_of([j if isinstance(j, str) else known[j] for j in named], known, "X")
        return Census(table, places, self.missing)

    def _projector(self) -> Projector:
        levels, index = self._model.functions.spread_levels, self._findings.variance_index
        projection = index.by_feature._replace(weights=index.by_feature.weights @ self._by_term(index).mixing)
        return Projector(self._schema, projection, levels, self._model.background)

    def _settings(self) -> Settings:
        if self.n_indices != "auto":
            require_count('n_indices (unless "auto")', self.n_indices)
            if int(self.n_indices) > MOST_INDICES:
                raise InputError(f"n_indices can be at most {MOST_INDICES}; got {self.n_indices}.")
        if self.design != "auto":
            require_design(self.design)
        if isinstance(self.mean, type) or not (hasattr(self.mean, "fit") and hasattr(self.mean, "predict")):
            require_choice("mean (unless a scikit-learn regressor)", self.mean, ("auto", "index"))
        require_choice("spread", self.spread, ("auto", "index"))
        if not isinstance(self.serial, bool | np.bool_):
            require_choice("serial (unless True or False)", self.serial, ("auto",))
        return Settings(
            None if self.n_indices == "auto" else int(self.n_indices),
            None if isinstance(self.design, str) else self.design,
            None if isinstance(self.mean, str) else self.mean,
            isinstance(self.mean, str) and self.mean == "auto",
            self.spread == "auto",
            bool(self.refine),
            None if self.serial == "auto" else bool(self.serial),
        )

    def _record(self, model: Model, findings: Findings, memory: Memory | None) -> None:
        self._model, self._findings, self._memory = model, findings, memory
        self.term_names_ = np.array(self._schema.term_names(feature_names(self)), dtype=object)
        self.mean_index_, self.mean_index_se_ = (
            values[:, 0] for values in self._by_term(findings.mean_index)[:2]
        )
        self.variance_index_, self.variance_index_se_ = self._by_term(findings.variance_index)[:2]
        self.n_indices_ = self.variance_index_.shape[1]
        self.heteroscedasticity_pvalue_, self.n_truncated_ = findings.pvalue, findings.n_clipped
        self.verdict_ = findings.verdict
        self.cautions_ = list(findings.cautions)
        self.index_share_ = findings.index_share

    def _by_term(self, index: ReportedIndex) -> SpeltOut:
        """A background's scores are spelt out, column by column."""
        d, background = len(self.term_names_), self._model.background
        if background is None:
            return SpeltOut(*index.dense(d), np.eye(index.coefficients.shape[1]))
        terms = self._schema.first_term(self._schema.first_feature(background.columns))
        return background.spelt_out(*index.dense(d + len(ADDED_COLUMNS)), terms)

    def _restore(self, state: Record) -> None:
        super()._restore(state)
        self._record(self._model, self._findings, self._memory)

    def _file_state(self) -> Record:
        if isinstance(self._model.functions.mean, CrossFittedRegressor):
            raise InputError(
                "A model with your own mean regressor cannot be saved as JSON, which holds no code. Store it "
                "with pickle or joblib.dump instead, and load only files that you trust."
            )
        return self._state()

    def _table_with_target(self, X: Any, y: Any, weight: Any = None) -> Table:
        table = self._table_to_predict(X, y, weight)
        if table.y is None:
            raise InputError("This needs y, but the target y is None.")
        return table

    def _passes_to_read(self, table: Table, used: np.ndarray) -> Passes:
        columns = np.union1d(columns_to_read(table.n_columns, used), used)
        background = self._background_for(table)
        return Passes(
            table, columns=columns, missing=self.missing, progress=self.progress, background=background
        )

    def _judged(self, X: Any, y: Any, weight: Any = None, beside: Any = ()) -> Judged:
        """The rows to judge the model on. The passes also read the table's columns `beside` the model's."""
        table = self._table_with_target(X, y, weight)
        own = self._columns_in(table)
        passes = self._passes_to_read(table, np.union1d(own, beside).astype(int))
        passes.leave_out(list(self._model.support.codes))
        return Judged(passes, np.searchsorted(passes.columns, own))

    def _evaluate(self, judged: Judged, *, whole: bool = True) -> ScoreSums:
        return evaluate(judged, self._model, self._findings.constant_std, whole=whole)


def _cdf_at(model: Model, y: float, x: np.ndarray) -> np.ndarray:
    return model.predict(x)[2].cdf(np.full(len(x), y))
