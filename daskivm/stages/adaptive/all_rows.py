"""Finishes a fit with sums over all rows, so that its accuracy is theirs and not the sample's."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.engine.passes import Passes
from daskivm.engine.task import Job
from daskivm.kernels.block import Block
from daskivm.kernels.fisher import Linearisation
from daskivm.kernels.losses import Loss
from daskivm.model import Model
from daskivm.solvers.scoring import LocalModel, candidate_columns
from daskivm.stages.adaptive.dependence import LEVEL, independence_pvalue
from daskivm.stages.adaptive.estimate import MEAN, SPREAD, Estimate
from daskivm.stages.adaptive.link import Fit, constant_fit, link_fit
from daskivm.stages.adaptive.refinement import left_to_gain, line_search
from daskivm.stages.adaptive.sample import Settings
from daskivm.stages.adaptive.start import stein_directions
from daskivm.stages.adaptive.stein import Evidence, MomentKernel, Weights

_MOST_PASSES = 4
_TEST_PASS = 2  # by then the mean has had one step on all rows, so its error cannot pass for spread
_LEFT_TO_GAIN = 2.0  # a chi-squared: far below the sampling error


def _job(estimate: Estimate, kernel: Any) -> Job:
    columns = estimate.sample.scaling.columns
    rows = 2**15 if estimate.regressor else max(2**20 // max(len(columns), 64), 2048)
    return Job(kernel, columns, result_bytes=32 * len(columns) ** 2, block_rows=rows, keeps_blocks=False)


def _moment_sums(model: Model, kernel: MomentKernel, weights: Weights, block: Block) -> dict[str, Any]:
    z, _, residual = model.standardised(block)
    return kernel(block, kernel.truncated(z), weights(residual))


def measure_all_rows(passes: Passes, estimate: Estimate, weights: Weights) -> Evidence:
    """One pass for the Stein moments of a function of the present residual."""
    kernel = partial(_moment_sums, estimate.model(), estimate.stein.kernel, weights)
    return estimate.stein.evidence(passes.reduce("stein moments", _job(estimate, kernel)))


@dataclass(frozen=True, eq=False)
class _PassKernel:
    """Fisher sums for both functions, and the Stein moments of those in `weights`."""

    model: Model
    losses: dict[str, Loss]
    columns: dict[str, np.ndarray]
    moments: MomentKernel
    weights: dict[str, Weights]

    def __call__(self, block: Block) -> dict[str, Any]:
        model = self.model
        z, y, residual = model.standardised(block)
        points = linearise(model, self.losses, z, y, residual)
        sums: dict[str, Any] = {
            role: point.sums(self.columns[role], sandwich=True) | point.screening_sums()
            for role, point in points.items()
        }
        sums["clipped"] = np.count_nonzero(model.scaling.clips(block.x, model.places_used))
        if self.weights:
            t = self.moments.truncated(z)
            of = {MEAN: residual * np.exp(-points[SPREAD].values / 2), SPREAD: residual}
            sums["moments"] = {
                role: self.moments(block, t, weigh(of[role])) for role, weigh in self.weights.items()
            }
        return sums


def portable_losses(estimate: Estimate) -> dict[str, Loss]:
    """The losses' constants without the sample's rows."""
    mean: Any = estimate.loss(MEAN)
    spread: Any = estimate.loss(SPREAD)
    nothing = np.empty(0)
    return {MEAN: replace(mean, y=nothing, variance=nothing), SPREAD: replace(spread, squares=nothing)}


def linearise(
    model: Model, losses: dict[str, Any], z: np.ndarray, y: np.ndarray, residual: np.ndarray
) -> dict[str, Linearisation]:
    spread = Linearisation(model.spread, z, replace(losses[SPREAD], squares=residual**2))
    variance = np.exp(spread.values) if model.regressor is None else np.ones(len(y))
    return {MEAN: Linearisation(model.mean, z, replace(losses[MEAN], y=y, variance=variance)), SPREAD: spread}


class _Track:
    """One function's progress over the passes."""

    def __init__(self, estimate: Estimate, role: str, *, link_first: bool = False) -> None:
        self._estimate, self._role, self._link_first = estimate, role, link_first
        self._last_gain = 0.0
        self.settled = False
        point = self._on_sample()
        self._cost = estimate.sample.cost(point.function.n_indices)
        self.columns = candidate_columns(
            point.function, point.screening_sums(), estimate.sample.covariance, self._cost
        )[0]

    def _on_sample(self) -> Linearisation:
        estimate = self._estimate
        return Linearisation(estimate.fits[self._role].function, estimate.sample.z, estimate.loss(self._role))

    @one_blas_thread()
    def advance(self, sums: dict[str, Any]) -> None:
        estimate, sample, point = self._estimate, self._estimate.sample, self._on_sample()
        local = LocalModel(point.function, sums, self.columns, sample.covariance)
        # Leaving the sample's optimum costs the sample about one unit a parameter. Far more means the step
        # overshot, which the sample shows without another pass.
        allowance = 200 + (20 + self._cost) * len(sums["score"])
        moved, gain, _ = line_search(
            sample, point, local, None if self._link_first else self._cost, allowance
        )
        estimate.fits[self._role] = Fit(moved.function, moved.values, local.smoothing.degrees_of_freedom)
        estimate.covariances[self._role] = local.covariance(moved.function.columns)

        nominated, earning = candidate_columns(point.function, sums, sample.covariance, self._cost)
        left = left_to_gain(gain, self._last_gain)
        self.settled = left < _LEFT_TO_GAIN and set(earning) <= set(self.columns) and not self._link_first
        self.columns = np.union1d(nominated, moved.function.columns)
        self._last_gain, self._link_first = gain, False


def refine_on_all_rows(passes: Passes, estimate: Estimate, settings: Settings) -> None:
    """A Fisher step a pass, until nothing is left to gain. One pass also repeats the tests on all rows."""
    tracks = {role: _Track(estimate, role) for role in (MEAN, SPREAD)}
    done, most = 0, _MOST_PASSES
    while done < _TEST_PASS or (done < most and not all(track.settled for track in tracks.values())):
        done += 1
        weights = _test_weights(estimate) if done == _TEST_PASS else {}
        columns = {role: track.columns for role, track in tracks.items()}
        kernel = _PassKernel(
            estimate.model(), portable_losses(estimate), columns, estimate.stein.kernel, weights
        )
        sums = passes.reduce(f"refine indices {done}", _job(estimate, kernel))
        estimate.n_clipped = int(sums["clipped"])
        for role, track in tracks.items():
            track.advance(sums[role])
        for role in weights:
            if _reconsider(estimate, role, estimate.stein.evidence(sums["moments"][role]), settings):
                tracks[role] = _Track(estimate, role, link_first=True)
                most = _TEST_PASS + _MOST_PASSES


def _test_weights(estimate: Estimate) -> dict[str, Weights]:
    weights = {SPREAD: Weights.for_spread(estimate.residual)}
    if not estimate.varies(MEAN) and estimate.regressor is None:
        weights[MEAN] = Weights.for_mean(estimate.standardised_residual)
    return weights


def _reconsider(estimate: Estimate, role: str, evidence: Evidence, settings: Settings) -> bool:
    """All rows can show an effect too weak for the sample, or undo its false alarm. True if they do."""
    pvalue = independence_pvalue(estimate.stein, evidence, estimate.fits[MEAN].function)
    if role == SPREAD:
        estimate.pvalue = pvalue
    if (pvalue < LEVEL) == estimate.varies(role):
        return False
    sample, loss = estimate.sample, estimate.loss(role)
    estimate.guesses.setdefault(role, estimate.fits[role].function)
    if pvalue >= LEVEL:
        estimate.fits[role] = constant_fit(sample, loss)
        return True
    candidates = stein_directions(
        estimate.stein, evidence.start, (role == SPREAD and settings.n_indices) or 1
    )
    fits = (link_fit(sample, loss, directions) for directions in candidates)
    estimate.fits[role] = next(filter(None, fits), estimate.fits[role])
    return True
