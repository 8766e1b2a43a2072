"""What any fit leaves, and how new rows are matched to it. It spares a command the import of scikit-learn."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

from daskivm.errors import InputError, listed
from daskivm.kinds import Form, Kind
from daskivm.model.older.upgrades import upgraded
from daskivm.model.records import Record, from_record
from daskivm.model.schema import PLAIN, Schema
from daskivm.sources.columns.frames import is_numeric
from daskivm.sources.containers import as_raw_table
from daskivm.sources.table import Table

_NAMES_SHOWN = 5  # as in scikit-learn


class Fitted:
    SAVED_AS: ClassVar[str]
    _SAVED: ClassVar[tuple[str, ...]] = (
        "n_features_in_",
        "n_samples_",
        "n_dropped_",
        "n_truncated_",
        "n_passes_",
    )

    missing: str
    progress: bool
    n_features_in_: int
    _labels: Sequence[str] | None = None  # see `Table.labels`
    _unread: Sequence[str] = ()  # see `Table.unread`

    def _restore_record(self, fitted: Record, version: int) -> None:
        self._restore(from_record(upgraded(fitted, version)))

    def _restore(self, state: Record) -> None:
        for name in self._SAVED:
            setattr(self, name, state[name.strip("_")])
        self._labels, self._unread = state.get("labels"), state.get("unread", ())
        if state["feature_names"] is not None:
            self.feature_names_in_ = state["feature_names"].reshape(self.n_features_in_)

    @property
    def _schema(self) -> Schema:
        return PLAIN

    def _table_to_predict(self, X: Any, y: Any = None, weight: Any = None) -> Table:
        return self._matched(as_raw_table(X, y, weight, fitted=self._fitted_names))

    @property
    def _fitted_names(self) -> tuple[str, ...]:
        return tuple(getattr(self, "feature_names_in_", ()))

    def _matched(self, table: Table, *, watching: bool = False) -> Table:
        """Checked against the fitted columns, and read as they were."""
        known, me = self._fitted_names, type(self).__name__
        if known and table.names and known != table.names:
            raise InputError(_mismatch(known, table.names))
        _require_same_places(self._labels or known, table.labels or table.names or ())
        if table.n_columns != self.n_features_in_:
            raise InputError(
                f"X has {table.n_columns} features, but {me} is expecting {self.n_features_in_} features "
                "as input."
            )
        if known and not table.names:
            warnings.warn(
                f"X does not have valid feature names, but {me} was fitted with feature names", stacklevel=4
            )
        if table.names and not known:
            warnings.warn(f"X has feature names, but {me} was fitted without feature names", stacklevel=4)
        forms = self._schema.watched_forms if watching else self._schema.forms
        if table.stand_in and "x" in table.frames:
            dtypes = zip(table.columns_of_x, table.frames["x"].dtypes, strict=True)
            words = [j for j, dtype in dtypes if not is_numeric(dtype)]
            forms = dict.fromkeys(words, Form(Kind.UNUSED)) | {
                j: form for j, form in forms.items() if form.kind is Kind.CATEGORY
            }
        return table.parsed(forms)


def _require_same_places(known: Sequence[str], given: Sequence[str]) -> None:
    """Columns whose labels are not all text go by place, so one that has moved would be taken for another."""
    labels = set(known)
    shifted = (new for j, new in enumerate(given) if new not in known[j : j + 1])
    if moved := [label for label in shifted if label in labels]:
        raise InputError(
            f"The columns of X are in another order than in fit: {listed(moved)} moved. Put them in the "
            f"order {listed(known)}, or pass an array to use them by place."
        )


def _mismatch(known: tuple[str, ...], given: tuple[str, ...]) -> str:
    """How the names differ, in scikit-learn's words, which callers match on."""
    message = "The feature names should match those that were passed during fit.\n"
    unseen, absent = sorted(set(given) - set(known)), sorted(set(known) - set(given))
    for heading, names in (("unseen at fit time", unseen), ("seen at fit time, yet now missing", absent)):
        if names:
            message += f"Feature names {heading}:\n" + "".join(f"- {name}\n" for name in names[:_NAMES_SHOWN])
            message += "- ...\n" if len(names) > _NAMES_SHOWN else ""
    if not unseen and not absent:
        message += "Feature names must be in the same order as they were in fit.\n"
    return message
