"""Factors on the deviation of a row that is unlike the fitted ones. Each is 1 for an ordinary row."""

from typing import TYPE_CHECKING

import numpy as np

from daskivm.links.function import Rows
from daskivm.model.cross_fitted import CrossFittedRegressor

if TYPE_CHECKING:
    from daskivm.model.predictor import Model


def novelty_factor(model: "Model", x: np.ndarray, rows: Rows) -> np.ndarray:
    """The whole factor: the largest of those for a far or an unknown value, times that for a later date.

    Large factors stand for errors of the mean, which at worst add up. So their sum bounds the product.
    """
    factors = slip_factor(model, rows.x), _trend_factor(model, rows.x), _unknown_factor(model, x, rows.x)
    horizons = [horizon.widening(rows.x, model.functions.scaling.columns) for horizon in model.horizons]
    parts = [np.max(factors, axis=0), *horizons]
    return np.minimum(np.prod(parts, axis=0), np.inf if _is_older(model) else np.sum(parts, axis=0))


def _is_older(model: "Model") -> bool:
    """Whether it was saved before format 4. It then widens a row only as its own release did."""
    return model.extent is None or model.extent.ends is None


def slip_factor(model: "Model", features: np.ndarray) -> np.ndarray:
    """A value beyond a fence may be an error, and the row x' that is reflected in the fence the true one.

    So the variance is max(std(x), std(x'))^2 + (mean(x) - mean(x'))^2, up to the loudest in training.
    """
    scaling, loudest, factors = model.functions.scaling, model.calibration.loudest, np.ones(len(features))
    fences = _unless_date(model, np.array([scaling.low, scaling.high]))
    if loudest is None or not (far := _beyond(features, fences)).any():
        return factors
    x = features[far]
    (mean, inner_mean), (std, inner_std) = _fitted_at(model, x, scaling.reflected(x, fences))
    widened = np.hypot(np.maximum(std, inner_std), mean - inner_mean)
    factors[far] = np.maximum(np.minimum(widened, model.functions.y_scale * np.exp(loudest / 2)) / std, 1)
    return factors


def _trend_factor(model: "Model", features: np.ndarray) -> np.ndarray:
    """Past the end e of a column or of its index the fit goes flat, but the true mean may go on as it came.

    With x' reflected in e, it would reach 2 mean(e) - mean(x'), and the deviation is at least the gap to
    that. A value further off than the column's whole range is more likely an error.
    """
    scaling, factors = model.functions.scaling, np.ones(len(features))
    if model.extent is None or model.extent.ends is None:
        return factors
    seen, features = model.extent.ends, scaling.without_codes(features)
    fenced = seen.clip(scaling.low, scaling.high)
    ends = _unless_date(model, fenced)
    reach = _unless_date(model, seen + np.outer([-1, 1], seen[1] - seen[0]))
    moves = model.extent.moves_into_range(features.clip(*fenced), scaling.scale)
    if isinstance(model.functions.mean, CrossFittedRegressor):  # it has no index, and may refuse a moved code
        moves[:] = 0
    far = np.flatnonzero(_beyond(features, ends) | moves.any(axis=1))
    far = far[~_beyond(features[far], reach)]
    if len(x := features[far]):
        end, inner = x.clip(*ends) + moves[far], scaling.reflected(x, ends) + 2 * moves[far]
        (mean, at_end, inner_mean), stds = _fitted_at(model, x, end, inner)
        factors[far] = np.maximum(np.abs(2 * at_end - inner_mean - mean) / stds[0], 1)
    return factors


def _unknown_factor(model: "Model", x: np.ndarray, features: np.ndarray) -> np.ndarray:
    """A gap or a new level adds to the variance, by the law of total variance.

    Each such feature adds the mean of std'^2 + (mean' - mean)^2 - std^2, over its typical values.
    """
    squares = np.ones(len(x))
    if model.stand_ins is None:
        return squares
    for place, unknown in model.functions.unknowns(x, features, empty_levels=not _is_older(model)):
        tried = np.tile(features[unknown], (len(model.stand_ins), 1, 1))
        tried[:, :, place] = model.stand_ins[:, place, None]
        (mean, *means), (std, *stds) = _fitted_at(model, features[unknown], *tried)
        variance = np.mean(np.square(stds) + (means - mean) ** 2, axis=0)
        squares[unknown] += np.maximum(variance / std**2 - 1, 0)
    return np.sqrt(squares)


def _fitted_at(model: "Model", *versions: np.ndarray) -> np.ndarray:
    """The fitted means and deviations at m versions of the same n rows' features, shape (2, m, n)."""
    return np.reshape(model.fitted(model.functions.rows_of(np.vstack(versions))), (2, len(versions), -1))


def _unless_date(model: "Model", bounds: np.ndarray) -> np.ndarray:
    """Bounds of shape (2, k), with none on a date's trend. Its horizon widens a row instead."""
    dates = np.isin(model.functions.scaling.columns, [horizon.feature for horizon in model.horizons])
    return np.where(dates, [[-np.inf], [np.inf]], bounds)


def _beyond(features: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Whether each row has a value outside the `bounds`."""
    return np.any((features < bounds[0]) | (features > bounds[1]), axis=1)
