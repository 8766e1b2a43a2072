"""What the tasks saw in the data, and the errors that name its faults."""

from dataclasses import dataclass, field, replace

import numpy as np

from daskivm.errors import InputError, counted_rows, either, listed
from daskivm.kernels.statistic import Range, Sums
from daskivm.sources.table import Table
from daskivm.sources.zarr_arrays.stored import gap_values, zeros_advice


@dataclass(frozen=True, eq=False)
class Audit(Sums):
    """Counts of rows. Those by column are None while they are all zero."""

    used: int = 0
    dropped: int = 0
    gaps_in_y: int = 0
    gaps_in_x: np.ndarray | None = None
    kept_gaps: np.ndarray | None = None  # in x, where they cost no row
    outside_support: np.ndarray | None = None
    absent_chunks: list[str] = field(default_factory=list)
    probe: np.ndarray | None = None  # see `engine/probe.py`
    weight: float = 0.0  # the total over the rows used, in the user's units
    weight_range: Range | None = None

    def over_table(self, columns: np.ndarray, n_columns: int) -> "Audit":
        """An audit of `columns`, with its counts moved to their places among all the table's."""
        gaps, kept, outside = (
            None if counts is None else np.bincount(columns, counts, n_columns).astype(int)
            for counts in (self.gaps_in_x, self.kept_gaps, self.outside_support)
        )
        return replace(self, gaps_in_x=gaps, kept_gaps=kept, outside_support=outside)

    def of_columns(self) -> "Audit":
        return Audit(gaps_in_x=self.gaps_in_x, kept_gaps=self.kept_gaps, outside_support=self.outside_support)

    @property
    def gappy_columns(self) -> np.ndarray:
        return np.flatnonzero([] if self.gaps_in_x is None else self.gaps_in_x)


def refuse_faults(
    table: Table, audit: Audit, missing: str | None, support: tuple[float, float] | None = None
) -> None:
    """`missing` is None where the caller offers no way to drop rows."""
    if audit.outside_support is not None:
        raise InputError(
            f"X lies outside the design's support {support} in {_counted(table, audit.outside_support)}. "
            "Choose a design that covers the data."
        )
    if (audit.gaps_in_y or len(audit.gappy_columns)) and missing not in ("drop", "keep"):
        zeros = zeros_advice(table.arrays.values())
        raise InputError(
            f"Found NaN in {_counted(table, audit.gaps_in_x, audit.gaps_in_y)}. {zeros}"
            if zeros
            else gaps_message(table, audit, missing) + gap_values(table.arrays.values())
        )


def gaps_message(table: Table, audit: Audit, missing: str | None) -> str:
    drop, keep = (either(f'missing="{mode}"', f"--missing {mode}") for mode in ("drop", "keep"))
    way_out = f", or set {drop} to skip those rows, or (by the default estimator) {keep} to use them"
    faults = _counted(table, audit.gaps_in_x, audit.gaps_in_y)
    return f"Found NaN or infinity in {faults}. Fill or remove them{way_out if missing else ''}."


def _counted(table: Table, by_column: np.ndarray | None, in_y: int = 0) -> str:
    in_x = (
        {} if by_column is None else {table.column_label(j): by_column[j] for j in np.flatnonzero(by_column)}
    )
    counts = in_x | {table.target: in_y}
    return listed(f"{name} ({counted_rows(count)})" for name, count in counts.items() if count)
