"""The plots. Those that take X and y draw a sample of the rows, in one pass."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from daskivm.errors import require_choice
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.kernels.batch import evenly
from daskivm.kernels.robust import Z_95
from daskivm.spelling import spelled
from daskivm.stages.curves import Curve
from daskivm.stages.diagnostics import Points, bins, sample_points
from daskivm.stages.scan import DISCOVERY_RATE
from daskivm.summary.facts import describe
from daskivm.summary.sections import BLUE, GREY, ORANGE

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

BAND = (0.1, 0.9)  # of the rows, around a curve
_BULK = (0.005, 0.995)  # the axes span these quantiles, so that no outlier squeezes the rest
_MARGIN = 0.04  # of an axis, on each side
_HEADROOM = 0.3  # of an axis, for its legend
_MOST_BARS, _MOST_DOTS, _MOST_BINS = 20, 2500, 25
_NAME_WIDTH = 32  # characters in a line
_GRID_SIDE = 90
_BLANK_BEYOND = 0.06  # of a heat map's side; so far from every row, the surface is only extrapolation


def points_of(model: IndexVolatilityRegressor, X: Any, y: Any) -> Points:
    return X if isinstance(X, Points) else sample_points(model._judged(X, y), model._model, model._findings)


def plot_index(
    model: IndexVolatilityRegressor, which: str = "variance", number: int = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """The 20 largest standardised coefficients of an index, with 95% intervals.

    Parameters
    ----------
    model : IndexVolatilityRegressor
        A fitted model.
    which, number
        As in `coef_table`.
    ax : Axes, optional
        By default pyplot's current one.

    Returns
    -------
    Axes
        The one drawn on.

    Examples
    --------
    >>> from daskivm import IndexVolatilityRegressor, datasets, report
    >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
    >>> ax = report.plot_index(IndexVolatilityRegressor().fit(X, y))
    """
    require_choice("which", which, ("variance", "mean"))
    if not describe(model)["mean_varies" if which == "mean" else "index_varies"]:
        return _note(_axis(ax), f"No {which} index was found.")
    table, ax = model.coef_table(which, number), _axis(ax)
    sizes, errors = table[["standardised", "standardised_se"]][:_MOST_BARS].to_numpy().T
    places = range(len(sizes))
    ax.barh(places, sizes, 0.6, xerr=Z_95 * errors, color=np.where(sizes > 0, BLUE, ORANGE), capsize=2)
    ax.set_yticks(places, map(_wrapped, table.index[:_MOST_BARS]), parse_math=False)
    ax.axvline(0, color="black", linewidth=0.8)
    shown = f" (largest {len(sizes)} of {len(table)})" if len(sizes) < len(table) else ""
    numbered = f" {number + 1}" if which == "variance" and model.n_indices_ > 1 else ""
    ax.set(
        ylim=(len(sizes) - 0.4, -0.6),
        xlabel="standardised coefficient, with 95% interval",
        title=f"{which.capitalize()} index{numbered}{shown}",
    )
    return ax


def draw_curve(curve: Curve, column: np.ndarray, ax: "Axes") -> "Axes":
    """The deviation against a column of numbers, with a mark at each of its deciles."""
    assert curve.values is not None
    real, ax = np.isfinite(curve.values), _axis(ax)
    values, (low, high) = curve.values[real], np.exp(np.quantile(curve.centred[real], BAND, axis=1))
    ax.fill_between(values, low, high, color=BLUE, alpha=0.15, linewidth=0)
    ax.plot(values, np.exp(curve.typical[real]), color=BLUE, linewidth=2)
    deciles = np.quantile(column[np.isfinite(column)], np.arange(1, 10) / 10)
    ax.vlines(deciles, 0, 0.04, color="black", linewidth=0.8, transform=ax.get_xaxis_transform())
    ax.set(ylabel="standard deviation", ylim=(0, (1 + _MARGIN) * high.max()))
    _plain_ticks(ax)
    return ax


def draw_scan(found: "pd.DataFrame", ax: "Axes") -> "Axes":
    """-log10 p along the columns. Of neighbours that would share a pixel, only the highest is drawn."""
    heights, ax = -np.log10(found.pvalue.fillna(1).to_numpy()), _axis(ax)
    runs = np.array_split(np.arange(len(found)), min(len(found), _MOST_DOTS))
    shown = np.array([run[heights[run].argmax()] for run in runs])
    is_found = found.qvalue.to_numpy()[shown] <= DISCOVERY_RATE
    ax.scatter(shown, heights[shown], 8, np.where(is_found, ORANGE, GREY), linewidths=0, rasterized=True)
    if is_found.any():
        top = int(heights.argmax())
        side = "left" if top < len(found) / 2 else "right"
        label = f" {_wrapped(found.index[top])} "
        ax.annotate(label, (top, heights[top]), ha=side, va="center", fontsize="small", parse_math=False)
    ax.set(xlabel="column, in the table's order", ylabel="-log10 p", ylim=(0, None))
    return ax


def plot_mean_link(model: IndexVolatilityRegressor, X: Any, y: Any, *, ax: "Axes | None" = None) -> "Axes":
    """y against the mean index, with its link; against the prediction, if the index is not the mean.

    Parameters
    ----------
    model : IndexVolatilityRegressor
        A fitted model.
    X, y : table of shape (n, d), array of shape (n,)
        Up to 20,000 of these rows are drawn, in one pass.
    ax : Axes, optional
        By default pyplot's current one.

    Returns
    -------
    Axes
        The one drawn on.

    Examples
    --------
    >>> from daskivm import IndexVolatilityRegressor, datasets, report
    >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
    >>> ax = report.plot_mean_link(IndexVolatilityRegressor().fit(X, y), X, y)
    """
    points, ax = points_of(model, X, y), _axis(ax)
    functions = points.model.functions
    by_index = functions.mean is functions.mean_index and functions.mean_index.n_indices
    along = points.mean_axis(model._findings.mean_index) if by_index else points.mean
    if np.ptp(along) == 0:
        return _note(ax, "No change in the mean was found.")
    _dots(ax, along, points.y, "sampled rows")
    order = np.argsort(along)
    ax.plot(along[order], points.mean[order], color=BLUE, linewidth=2, label="fitted mean")
    ax.set(title="Mean link", xlabel="mean index (standard deviations)" if by_index else "predicted mean")
    ax.set_ylabel(_wrapped(points.target), parse_math=False)
    ax.set(xlim=_bulk(along), ylim=_bulk(points.y, _HEADROOM / 2))
    ax.legend(edgecolor="none")
    _plain_ticks(ax)
    return ax


def plot_variance_link(
    model: IndexVolatilityRegressor, X: Any, y: Any, *, ax: "Axes | None" = None
) -> "Axes":
    """The size of the residuals against the variance index, with the fitted link; a heat map for several.

    Parameters
    ----------
    model : IndexVolatilityRegressor
        A fitted model.
    X, y : table of shape (n, d), array of shape (n,)
        Up to 20,000 of these rows are drawn, in one pass.
    ax : Axes, optional
        By default pyplot's current one.

    Returns
    -------
    Axes
        The one drawn on.

    Examples
    --------
    >>> from daskivm import IndexVolatilityRegressor, datasets, report
    >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
    >>> ax = report.plot_variance_link(IndexVolatilityRegressor().fit(X, y), X, y)
    """
    points, ax = points_of(model, X, y), _axis(ax)
    along, to_link = points.spread_axes(model._findings.variance_index)
    if along.shape[1] == 0:
        return _note(ax, "No variance index was found.")
    if along.shape[1] > 1:
        return _heat_map(ax, points, along, to_link)
    index, residual = along[:, 0], points.y - points.mean
    _dots(ax, index, np.abs(residual), "|residual| of sampled rows")
    order = np.argsort(index)
    std = points.model.typical_widening * points.model.std_at(along[order] @ to_link)
    label = "fitted standard deviation"
    if points.model.functions.spread_correction:
        label += ", by the index alone"
    ax.plot(index[order], std, color=BLUE, linewidth=2, label=label)
    groups = bins(index, _MOST_BINS)
    seen = [np.sqrt(np.mean(residual[rows] ** 2)) for rows in groups]
    middles = [np.median(index[rows]) for rows in groups]
    ax.plot(middles, seen, "o", color=ORANGE, markersize=4, label="observed, in bins")
    top = (1 + _HEADROOM) * max(np.quantile(values, _BULK[1]) for values in (np.abs(residual), std))
    ax.set(
        title="Variance link", xlabel="variance index (standard deviations)", xlim=_bulk(index), ylim=(0, top)
    )
    ax.set_ylabel(_wrapped(f"spread of {points.target}"), parse_math=False)
    ax.legend(edgecolor="none", loc="upper center")
    _plain_ticks(ax)
    return ax


def _heat_map(ax: "Axes", points: Points, along: np.ndarray, to_link: np.ndarray) -> "Axes":
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogFormatter
    from scipy.spatial import KDTree

    low, high = np.quantile(along[:, :2], _BULK, axis=0)
    first, second = np.meshgrid(*np.linspace(low, high, _GRID_SIDE).T)
    grid = np.tile(np.median(along, axis=0), (first.size, 1))
    grid[:, 0], grid[:, 1] = first.ravel(), second.ravel()
    std = points.model.typical_widening * points.model.std_at(grid @ to_link)
    std[KDTree(along[:, :2] / (high - low)).query(grid[:, :2] / (high - low))[0] > _BLANK_BEYOND] = np.nan
    mesh = ax.pcolormesh(
        first, second, std.reshape(first.shape), norm=LogNorm(), cmap="viridis", rasterized=True
    )
    bar = ax.figure.colorbar(
        mesh, ax=ax, label="fitted standard deviation", format=LogFormatter(minor_thresholds=(2, 1))
    )
    bar.minorformatter = LogFormatter(minor_thresholds=(2, 1))
    some = along[evenly(len(along), _MOST_DOTS), :2]
    ax.plot(*some.T, ".", color="white", markersize=1, alpha=0.4, rasterized=True)
    title = "Variance link" + (" (other indices at their medians)" if along.shape[1] > 2 else "")
    ax.set(
        title=title,
        xlabel="variance index 1",
        ylabel="variance index 2",
        xlim=(low[0], high[0]),
        ylim=(low[1], high[1]),
    )
    return ax


def plot_calibration(model: IndexVolatilityRegressor, X: Any, y: Any, *, ax: "Axes | None" = None) -> "Axes":
    """How often the intervals hold y, from the quietest rows to the loudest.

    Parameters
    ----------
    model : IndexVolatilityRegressor
        A fitted model.
    X, y : table of shape (n, d), array of shape (n,)
        Up to 20,000 of these rows are drawn, in one pass. For fitted rows, the fit's held-out values serve.
    ax : Axes, optional
        By default pyplot's current one.

    Returns
    -------
    Axes
        The one drawn on.

    Examples
    --------
    >>> from daskivm import IndexVolatilityRegressor, datasets, report
    >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
    >>> ax = report.plot_calibration(IndexVolatilityRegressor().fit(X, y), X, y)
    """
    points, ax = points_of(model, X, y), _axis(ax)
    if not points.coverages:
        return _note(ax, "These rows were fitted, so they cannot judge the model.")
    for coverage, colour in zip(points.coverages, (BLUE, ORANGE), strict=True):
        groups = range(1, len(coverage.shares) + 1)
        ax.axhspan(*(100 * end for end in coverage.band), color=colour, alpha=0.15, linewidth=0)
        label = f"{coverage.nominal:.0%} intervals: {coverage.overall:.1%} in all"
        ax.plot(groups, 100 * coverage.shares, "o-", color=colour, markersize=4, label=label)
    xlabel = f"rows in equal groups, by rising predicted {'spread' if points.spread_varies else 'mean'}"
    xlabel = xlabel if len(groups) > 1 else "all rows, which are too few to split"
    ax.set(title="Calibration", xlabel=xlabel, ylabel="rows covered (%)", ylim=(0, 102), xticks=groups)
    ax.legend(frameon=False, loc="lower left")
    return ax


def plot_residuals(model: IndexVolatilityRegressor, X: Any, y: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The quantiles of the standardised residuals against the normal's.

    Parameters
    ----------
    model : IndexVolatilityRegressor
        A fitted model.
    X, y : table of shape (n, d), array of shape (n,)
        Up to 20,000 of these rows are drawn, in one pass.
    ax : Axes, optional
        By default pyplot's current one.

    Returns
    -------
    Axes
        The one drawn on.

    Examples
    --------
    >>> from daskivm import IndexVolatilityRegressor, datasets, report
    >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
    >>> ax = report.plot_residuals(IndexVolatilityRegressor().fit(X, y), X, y)
    """
    points, ax = points_of(model, X, y), _axis(ax)
    end = -ndtri(max(1 / (len(points.y) + 1), _BULK[0] / 5))
    normal = np.linspace(-end, end, 81)
    ax.plot(normal, normal, color=GREY, label="normal noise")
    ax.plot(
        normal,
        np.quantile(points.standardised, ndtr(normal)),
        "o",
        color=BLUE,
        markersize=3,
        label="observed",
    )
    ax.set(
        title="Standardised residuals",
        xlabel="normal quantile",
        ylabel="residual / predicted standard deviation",
    )
    ax.legend(edgecolor="none")
    return ax


def _axis(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _note(ax: "Axes", text: str) -> "Axes":
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def _wrapped(name: str) -> str:
    return textwrap.fill(name, _NAME_WIDTH)


def _bulk(values: np.ndarray, headroom: float = 0.0) -> tuple[float, float]:
    low, high = np.quantile(values, _BULK)
    width = high - low or np.ptp(values) or 1.0
    return low - _MARGIN * width, high + (_MARGIN + headroom) * width


def _plain_ticks(ax: "Axes") -> None:
    """An offset or a power of ten in the corner is easily missed."""
    ax.xaxis.set_major_formatter(lambda value, _: spelled(value, np.ptp(ax.get_xlim())))
    ax.yaxis.set_major_formatter(lambda value, _: spelled(value, np.ptp(ax.get_ylim())))
    ax.locator_params(nbins=6)


def _dots(ax: "Axes", along: np.ndarray, values: np.ndarray, label: str) -> None:
    some = evenly(len(along), _MOST_DOTS)
    ax.plot(
        along[some], values[some], ".", color=GREY, markersize=3, alpha=0.45, label=label, rasterized=True
    )
