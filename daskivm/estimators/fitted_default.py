"""What the default fit leaves, and its predictions for the rows of a table."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from daskivm.engine.mapping import map_rows
from daskivm.errors import InputError
from daskivm.estimators.fitted import Fitted
from daskivm.kinds import ADDED_COLUMNS
from daskivm.model.background import Background
from daskivm.model.baseline import Baseline
from daskivm.model.explanation import OTHER, Explanation
from daskivm.model.findings import Findings
from daskivm.model.memory import Memory
from daskivm.model.novelty import Novelty
from daskivm.model.predictions import COVERAGE, Predictions, central_levels
from daskivm.model.predictor import Model
from daskivm.model.schema import Schema
from daskivm.sources.table import Table
from daskivm.summary.facts import column_names


class FittedDefault(Fitted):
    SAVED_AS = "default"
    _SAVED = (*Fitted._SAVED, "_model", "_findings", "_memory")

    _model: Model
    _findings: Findings
    _memory: Memory | None

    @property
    def _schema(self) -> Schema:
        return self._model.functions.schema

    @property
    def _baseline(self) -> Baseline:
        return self._findings.baseline_or(self._model.noise.rows)

    def _explanation(self) -> tuple[list[str], Explanation]:
        """The names of the factors, and the function that gives them."""
        drivers, model, known = self._findings.drivers, self._model, column_names(self)
        if drivers is None or model.stand_ins is None or self._memory is None:
            raise InputError(
                "This model was saved in format 1 or 2, which keep no typical values. Fit it again."
            )
        groups = drivers.as_one(self.n_features_in_)
        places = np.searchsorted(self._memory.origin.scaling.columns, model.functions.scaling.columns)
        covariance = self._memory.mean.covariance
        assert covariance is not None
        explanation = Explanation.of(model, groups, covariance[np.ix_(places, places)])
        return [*(known[group[0]] for group in groups), OTHER], explanation

    def _check_restored(self) -> None:
        predict = Predictions(self._model, central_levels(COVERAGE))
        if not np.isfinite(predict(np.full((1, len(self._model.columns)), np.nan), np.zeros(1))).all():
            raise ValueError("it predicts NaN")

    def _table_to_predict(self, X: Any, y: Any = None, weight: Any = None) -> Table:
        """The command's table has only the columns that the model needs, which it has found by name."""
        if not (isinstance(X, Table) and X.names and hasattr(self, "feature_names_in_")):
            return super()._table_to_predict(X, y, weight)
        forms = {self.feature_names_in_[j]: form for j, form in self._schema.watched_forms.items()}
        return X.parsed({j: forms[name] for j, name in enumerate(X.names) if name in forms})

    def _present(self, table: Table) -> np.ndarray:
        """The fitted columns that the table holds, and then those that a background adds."""
        names = column_names(self)
        if table.names and table.n_columns < self.n_features_in_:
            return np.flatnonzero(np.isin(names, [*table.names, *ADDED_COLUMNS]))
        return np.arange(len(names))

    def _columns_in(self, table: Table) -> np.ndarray:
        """The places of the model's columns among the table's."""
        return np.searchsorted(self._present(table), self._model.columns)

    def _background_for(self, table: Table) -> Background | None:
        background = self._model.background
        return background and background.over(self._present(table)[: table.n_columns])

    def _map(
        self,
        title: str,
        table: Table,
        function: Callable[..., np.ndarray],
        shape: tuple[int, ...],
        *,
        warns: bool = True,
    ) -> Any:
        known = column_names(self)
        novelty = Novelty(self._model, [known[j] for j in self._model.columns]) if warns else None
        return map_rows(
            title,
            table,
            function,
            self._columns_in(table),
            shape,
            self.missing,
            novelty,
            self._background_for(table),
        )

    def _predictions(
        self, table: Table, levels: Sequence[float] | np.ndarray = (), explanation: Explanation | None = None
    ) -> Any:
        width = (
            2
            + len(levels)
            + (0 if table.y is None else 2)
            + (len(explanation.players) + 1 if explanation else 0)
        )
        return self._map("predict", table, Predictions(self._model, levels, explanation), (width,))
