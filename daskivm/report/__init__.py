"""Pictures of a fitted IndexVolatilityRegressor. Each plot draws on a matplotlib axis and returns it."""

from daskivm.report.page import write_report
from daskivm.report.plots import (
    plot_calibration,
    plot_index,
    plot_mean_link,
    plot_residuals,
    plot_variance_link,
)

__all__ = [
    "plot_calibration",
    "plot_index",
    "plot_mean_link",
    "plot_residuals",
    "plot_variance_link",
    "write_report",
]
