"""What the two estimators share: scikit-learn's conventions, and the way in for data."""

import os
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from daskivm.designs import Design
from daskivm.engine.checkpoint import Checkpoint, resumable
from daskivm.engine.identity import identity_of
from daskivm.engine.mapping import map_rows
from daskivm.engine.passes import Passes
from daskivm.engine.survey import Census
from daskivm.errors import InputError, require_choice, require_count
from daskivm.estimators.fitted import Fitted
from daskivm.model.findings import Projection
from daskivm.model.older.pickles import split_old_state
from daskivm.model.projector import Projector
from daskivm.model.records import FORMAT_VERSION, Record, to_record
from daskivm.model.schema import PLAIN
from daskivm.model.storage import write_model
from daskivm.sources.containers import as_raw_table
from daskivm.sources.table import Table
from daskivm.stages.limits import require_enough

RandomState = int | np.random.Generator | np.random.RandomState | None

_SEED_BYTES = 4
_NO_SETTINGS = ("checkpoint", "progress", "random_state")  # none changes a fit, but for the seed


class IndexEstimator(Fitted, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    _MISSING: ClassVar[tuple[str, ...]] = ("raise", "drop")
    # Arguments that older records lack, with the values that give the fit of that time.
    LATER_ARGUMENTS: ClassVar[Record] = {"checkpoint": None}

    checkpoint: str | os.PathLike[str] | None
    random_state: RandomState
    variance_index_: np.ndarray

    def transform(self, X: Any) -> Any:
        """Each row's variance indices.

        Parameters
        ----------
        X : table of shape (n, d)
            Rows with the fitted columns. Lazy input gives lazy output.

        Returns
        -------
        array of shape (n, v)
            X, or its terms, times `variance_index_`.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> IndexVolatilityRegressor().fit(X, y).transform(X).shape
        (4000, 1)
        """
        table = self._table_to_predict(X)
        project = self._projector()
        return map_rows(
            "transform",
            table,
            project,
            project.columns,
            (self._n_features_out,),
            self.missing,
            background=project.background,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model as JSON, whole or not at all. `daskivm.load` reads it.

        Parameters
        ----------
        path : path
            An existing file is replaced, but never a store.

        Examples
        --------
        >>> from daskivm import IndexVolatilityRegressor, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
        >>> IndexVolatilityRegressor().fit(X, y).save("model.json")
        """
        check_is_fitted(self)
        parameters = self.get_params(deep=False) | {"checkpoint": None}  # a path means nothing elsewhere
        write_model(self.SAVED_AS, to_record(parameters), to_record(self._file_state()), path)

    def __getstate__(self) -> Record:
        """A pickle holds the arguments as they were given and the versioned record, but no private class."""
        fitted = to_record(self._state()) if self.__sklearn_is_fitted__() else None
        attributes = {k: v for k, v in vars(self).items() if k not in self._SAVED}
        return {"format_version": FORMAT_VERSION, "attributes": attributes, "fitted": fitted}

    def __setstate__(self, state: Record) -> None:
        version = state.get("format_version")
        attributes, fitted = (state["attributes"], state["fitted"]) if version else split_old_state(state)
        if version and version > FORMAT_VERSION:
            raise InputError(f"This pickle has a newer format, version {version}. Upgrade daskivm.")
        self.__dict__.update(self.LATER_ARGUMENTS | attributes)
        if fitted is not None:
            self._restore_record(fitted, version or 1)

    def _state(self) -> Record:
        """All that the fit left."""
        state = {name.strip("_"): getattr(self, name) for name in self._SAVED}
        names = getattr(self, "feature_names_in_", None)
        return state | {"feature_names": names, "labels": self._labels, "unread": self._unread}

    def _file_state(self) -> Record:
        """What of that goes in a model file."""
        return self._state()

    def _check_restored(self) -> None:
        """Raises if the parts of a model file do not fit together."""
        self.variance_index_.reshape(self.n_features_in_, self._n_features_out)

    def _projector(self) -> Projector:
        used = np.flatnonzero(self.variance_index_.any(axis=1))
        return Projector(PLAIN, Projection(used, self.variance_index_[used]), ())

    @property
    def _n_features_out(self) -> int:
        return self.variance_index_.shape[1]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "variance_index_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.input_tags.sparse = True
        return tags

    def _table_to_fit(
        self, X: Any, y: Any, weight: Any = None, groups: Any = None, fitted: Sequence[str] = ()
    ) -> Table:
        require_choice("missing", self.missing, self._MISSING)
        if y is None and not isinstance(X, Table):
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        return as_raw_table(X, y, weight, groups, fitted)

    def _resumably(self, table: Table, fit: Callable[[int, Checkpoint | None], None]) -> None:
        """Runs the `fit` with a seed. One that was drawn is kept in the checkpoint too."""
        seed = self._seed()
        if self.checkpoint is None:
            return fit(seed, None)
        settings = {k: v for k, v in self.get_params(deep=False).items() if k not in _NO_SETTINGS}
        identity = (
            self.SAVED_AS,
            settings,
            isinstance(self.random_state, Integral) and seed,
            identity_of(table),
        )
        return resumable(
            self.checkpoint, identity, lambda kept: fit(kept.remember("seed", lambda: seed), kept)
        )

    def _passes(
        self, table: Table, design: Design | None, kept: Checkpoint | None, census: Census | None = None
    ) -> Passes:
        support = getattr(design, "support", None)
        passes = Passes(
            table,
            missing=self.missing,
            support=support,
            progress=self.progress,
            census=census,
            checkpoint=kept,
        )
        require_enough(passes)
        return passes

    def _seed(self) -> int:
        if self.random_state is None or isinstance(
            self.random_state, np.random.Generator | np.random.RandomState
        ):
            return int.from_bytes((self.random_state or np.random.default_rng()).bytes(_SEED_BYTES))
        require_count("random_state", self.random_state, 0)
        return int(self.random_state)

    def _record_data(self, passes: Passes) -> None:
        self.n_features_in_ = passes.n_columns
        self.n_samples_, self.n_dropped_, self.n_passes_ = passes.n_rows, passes.n_dropped, passes.n_passes
        self.__dict__.pop("feature_names_in_", None)
        self._labels, self._unread = passes.table.labels, passes.table.unread
        if passes.table.names:
            self.feature_names_in_ = np.array(passes.table.names, dtype=object)

    def _table_to_predict(self, X: Any, y: Any = None, weight: Any = None) -> Table:
        check_is_fitted(self)
        return super()._table_to_predict(X, y, weight)
