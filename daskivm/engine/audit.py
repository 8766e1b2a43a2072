"""Turns what the tasks saw in the data into errors that name the columns."""

from typing import Any

import numpy as np

from daskivm.errors import InputError, listed
from daskivm.sources.table import Table


def refuse_faults(
    table: Table, audit: dict[str, Any], missing: str | None, support: tuple[float, float] | None = None
) -> None:
    """`missing` is None where the caller offers no way to drop rows."""
    if "outside" in audit:
        raise InputError(
            f"X lies outside the design's support {support} in {_counted(table, audit['outside'])}. "
            "Choose a design that covers the data."
        )
    if audit.get("dropped") and missing != "drop":
        faults = _counted(table, audit.get("bad_x", np.zeros(0)), audit.get("bad_y", 0))
        way_out = ', or set missing="drop" (--missing drop) to skip those rows' if missing else ""
        raise InputError(f"Found NaN or infinity in {faults}. Fill or remove them{way_out}.")


def _counted(table: Table, by_column: np.ndarray, in_y: int = 0) -> str:
    counts = {table.column_label(j): by_column[j] for j in np.flatnonzero(by_column)} | {table.target: in_y}
    return listed(f"{name} ({count:,} row{'s' * int(count > 1)})" for name, count in counts.items() if count)
