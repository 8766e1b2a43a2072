"""The engine's books: whether the data is validated, which rows are in use, and what has been read."""

import numpy as np

from daskivm.engine.audit import Audit, refuse_faults
from daskivm.errors import NoRows, warn_user
from daskivm.kernels.codes import Code
from daskivm.sources.table import Table
from daskivm.sources.zarr_arrays.variable import absent_chunks_message


class Ledger:
    """The first pass that covers the `required` columns validates the data. Only `Passes` writes here."""

    def __init__(
        self, table: Table, required: np.ndarray, missing: str | None, support: tuple[float, float] | None
    ) -> None:
        self._table, self._required, self._missing, self._support = table, required, missing, support
        self._length = int(table.x.shape[0])
        self._rows_read = np.zeros(table.n_columns, dtype=np.int64)
        self._warned: set[str] = set()
        self.validated = False
        self.gappy_columns = np.empty(0, dtype=int)  # every pass reads these, to drop the same rows
        self.n_rows = round(self._length * (table.holdout.share if table.holdout else 1))
        self.n_dropped = 0
        self.kept_gaps = np.zeros(table.n_columns, dtype=int)
        self.mean_weight: float | None = 1.0  # as the last pass found it; None if all are alike
        self.given_weight: float | None = None  # their mean even then; None if there are none
        self.codes: list[Code] = []  # rows that hold one are dropped

    @property
    def n_passes(self) -> int:
        return -(-int(self._rows_read.max()) // self._length)

    @property
    def support_to_check(self) -> tuple[float, float] | None:
        return None if self.validated else self._support

    def count_reading(self, columns: np.ndarray | slice, rows: int) -> None:
        self._rows_read[columns] += rows

    def warn_of_absent_chunks(self, audit: Audit) -> None:
        """Warns once for each chunk, however many passes miss it."""
        if fresh := set(audit.absent_chunks) - self._warned:
            self._warned |= fresh
            warn_user(absent_chunks_message(list(fresh)))

    def close_pass(self, audit: Audit, columns: np.ndarray) -> None:
        """Act on the audit of all rows over `columns`."""
        if not self.validated and np.isin(self._required, columns).all():
            refuse_faults(self._table, audit, self._missing, self._support)
            self.gappy_columns, self.validated = audit.gappy_columns, True
            self.kept_gaps += 0 if audit.kept_gaps is None else audit.kept_gaps
        if self.validated:
            self.n_rows, self.n_dropped = audit.used, audit.dropped
        if audit.used == 0:
            raise NoRows(self._why_no_rows())
        if weights := audit.weight_range:
            self.given_weight = audit.weight / audit.used
            self.mean_weight = self.given_weight if weights.high > weights.low else None

    def leave_out(self, codes: list[Code], rows: int) -> None:
        """From now on, drop the `rows` that hold these codes. The next pass counts them exactly."""
        self.codes += codes
        self.n_rows, self.n_dropped = self.n_rows - rows, self.n_dropped + rows

    def _why_no_rows(self) -> str:
        if self._table.weight is not None:
            return "No rows are left (0 samples): each has a weight of zero, holds NaN or is held out."
        if not self.validated:
            return f"{self._table.target} has no finite values (0 samples)."
        return (
            "No rows are left (0 samples) once those with NaN or infinity, or held out, are set aside. "
            "Leave out the columns with the most gaps."
        )
