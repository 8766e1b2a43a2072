"""The plots. Those that take X and y draw a sample of the rows, in one pass."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from daskivm.errors import require_choice
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.estimators.summary import describe
from daskivm.stages.diagnostics import Points, sample_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS = 20
_MOST_DOTS = 2500
_FIT, _SEEN, _FAINT = "#1f5fa8", "#d1541c", "#8a949e"


def points_of(model: IndexVolatilityRegressor, X: Any, y: Any) -> Points:
    return X if isinstance(X, Points) else sample_points(model._passes_to_judge(X, y), model._model)


def plot_index(
    model: IndexVolatilityRegressor, which: str = "variance", number: int = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """The largest standardised coefficients of the "mean" index or a "variance" index, with 95% intervals."""
    require_choice("which", which, ("variance", "mean"))
    facts = describe(model)
    indices = [facts["mean_index"]] if which == "mean" else facts["variance_indices"]
    if not facts["mean_varies" if which == "mean" else "index_varies"]:
        return _note(_axis(ax), f"No {which} index was found.")
    require_choice("number", number, range(len(indices)))
    terms, ax = indices[number][:MOST_BARS], _axis(ax)
    sizes, errors = (np.array([term[key] for term in terms]) for key in ("standardised", "standardised_se"))
    ax.barh(
        range(len(terms)), sizes, 0.6, xerr=1.96 * errors, color=np.where(sizes > 0, _FIT, _SEEN), capsize=2
    )
    ax.set_yticks(range(len(terms)), [_short(term["name"]) for term in terms], parse_math=False)
    ax.axvline(0, color="black", linewidth=0.8)
    shown = f" (largest {len(terms)} of {len(indices[number])})" if len(terms) < len(indices[number]) else ""
    name = f"{which.capitalize()} index{f' {number + 1}' if len(indices) > 1 else ''}"
    ax.set(
        ylim=(len(terms) - 0.4, -0.6),
        xlabel="standardised coefficient, with 95% interval",
        title=name + shown,
    )
    return ax


def plot_mean_link(model: IndexVolatilityRegressor, X: Any, y: Any, *, ax: "Axes | None" = None) -> "Axes":
    """y against the mean index, with its link; against the prediction, if the index is not the mean."""
    points, ax = points_of(model, X, y), _axis(ax)
    functions = points.model.functions
    by_index = functions.mean is functions.mean_index and functions.mean_index.n_indices
    along = (
        points.axes_of(functions.mean_index, model._findings.mean_index)[0][:, 0] if by_index else points.mean
    )
    if np.ptp(along) == 0:
        return _note(ax, "The mean does not vary with x.")
    _dots(ax, along, points.y, "sampled rows")
    order = np.argsort(along)
    ax.plot(along[order], points.mean[order], color=_FIT, linewidth=2, label="fitted mean")
    ax.set(title="Mean link", xlabel="mean index (standard deviations)" if by_index else "predicted mean")
    ax.set_ylabel(_short(points.target), parse_math=False)
    ax.legend(edgecolor="none")
    return ax


def plot_variance_link(
    model: IndexVolatilityRegressor, X: Any, y: Any, *, ax: "Axes | None" = None
) -> "Axes":
    """The size of the residuals against the variance index, with the fitted link; a heat map for several."""
    points, ax = points_of(model, X, y), _axis(ax)
    along, to_link = points.axes_of(points.model.functions.spread_index, model._findings.variance_index)
    if along.shape[1] == 0:
        return _note(ax, "No variance index was found.")
    if along.shape[1] > 1:
        return _heat_map(ax, points, along, to_link)
    index, residual = along[:, 0], points.y - points.mean
    _dots(ax, index, np.abs(residual), "|residual| of sampled rows")
    order = np.argsort(index)
    std = points.model.std_at(along[order] @ to_link)
    label = "fitted standard deviation" + ", by the index alone" * bool(
        points.model.functions.spread_correction
    )
    ax.plot(index[order], std, color=_FIT, linewidth=2, label=label)
    bins = _bins(index)
    seen = [np.sqrt(np.mean(residual[rows] ** 2)) for rows in bins]
    ax.plot(
        [index[rows].mean() for rows in bins], seen, "o", color=_SEEN, markersize=4, label="observed, in bins"
    )
    top = 1.15 * max(np.quantile(np.abs(residual), 0.995), *seen, 1e-300)
    ax.set(title="Variance link", xlabel="variance index (standard deviations)", ylim=(0, top))
    ax.set_ylabel(f"spread of {_short(points.target)}", parse_math=False)
    ax.legend(edgecolor="none")
    return ax


def _heat_map(ax: "Axes", points: Points, along: np.ndarray, to_link: np.ndarray) -> "Axes":
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogFormatter
    from scipy.spatial import KDTree

    low, high = np.quantile(along[:, :2], [0.002, 0.998], axis=0)
    first, second = np.meshgrid(*np.linspace(low, high, 90).T)
    grid = np.tile(np.median(along, axis=0), (first.size, 1))
    grid[:, 0], grid[:, 1] = first.ravel(), second.ravel()
    std = points.model.std_at(grid @ to_link)
    # Far from every row the surface is only extrapolation, so it is left blank.
    std[KDTree(along[:, :2] / (high - low)).query(grid[:, :2] / (high - low))[0] > 0.06] = np.nan
    mesh = ax.pcolormesh(first, second, std.reshape(first.shape), norm=LogNorm(), cmap="viridis")
    bar = ax.figure.colorbar(
        mesh, ax=ax, label="fitted standard deviation", format=LogFormatter(minor_thresholds=(2, 1))
    )
    bar.minorformatter = LogFormatter(minor_thresholds=(2, 1))
    ax.plot(*along[:: max(len(along) // 600, 1), :2].T, ".", color="white", markersize=1.5, alpha=0.6)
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
    """How often the intervals hold y, from the quietest rows to the loudest."""
    points, ax = points_of(model, X, y), _axis(ax)
    groups = _bins(points.std, 10)
    for nominal, colour in ((0.9, _FIT), (0.5, _SEEN)):
        covered = points.covered(nominal)
        margin = 1.96 * np.sqrt(nominal * (1 - nominal) / len(groups[0]))
        ax.axhspan(100 * (nominal - margin), 100 * (nominal + margin), color=colour, alpha=0.15, linewidth=0)
        shares = [100 * covered[rows].mean() for rows in groups]
        label = f"{nominal:.0%} intervals: {covered.mean():.1%} in all"
        ax.plot(range(1, len(groups) + 1), shares, "o-", color=colour, markersize=4, label=label)
    ax.set(
        title="Calibration",
        xlabel="rows in equal groups, by rising predicted spread",
        ylabel="rows covered (%)",
    )
    ax.set(ylim=(0, 101), xticks=range(1, len(groups) + 1))
    ax.legend(frameon=False, loc="lower left")
    return ax


def plot_residuals(model: IndexVolatilityRegressor, X: Any, y: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The quantiles of the standardised residuals against the normal's."""
    points, ax = points_of(model, X, y), _axis(ax)
    end = -ndtri(1 / (len(points.y) + 1))
    normal = np.linspace(-end, end, 81)
    ax.plot(normal, normal, color=_FAINT, label="normal noise")
    ax.plot(
        normal,
        np.quantile(points.standardised, ndtr(normal)),
        "o",
        color=_FIT,
        markersize=3,
        label="observed",
    )
    ax.set(title="Standardised residuals", xlabel="normal quantile", ylabel="(y - mean) / std")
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


def _short(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= 28 else name[:27] + "…"


def _dots(ax: "Axes", along: np.ndarray, values: np.ndarray, label: str) -> None:
    step = -(-len(along) // _MOST_DOTS)
    ax.plot(along[::step], values[::step], ".", color=_FAINT, markersize=3, alpha=0.45, label=label)


def _bins(values: np.ndarray, most: int = 25) -> list[np.ndarray]:
    """Rows in groups of equal size, by rising value."""
    return np.array_split(np.argsort(values, kind="stable"), int(np.clip(len(values) // 40, 1, most)))
