"""The estimators of Na and Kolar, exactly as published."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from dask.utils import parse_bytes

from daskivm.designs import Design, Gaussian
from daskivm.engine.checkpoint import Checkpoint
from daskivm.engine.executor import Executor
from daskivm.errors import InputError, require_choice, require_count, require_number
from daskivm.estimators.base import IndexEstimator, RandomState
from daskivm.model.records import Record
from daskivm.sources.containers import as_table
from daskivm.sources.table import Table
from daskivm.stages.limits import require_columns, require_dense_fits, widest_dense
from daskivm.stages.moments import fitted_design, needs_fitting, require_design
from daskivm.stages.published.heavy_rows import warn_if_fragile
from daskivm.stages.published.mean_index import mean_index, mean_link
from daskivm.stages.published.schedules import Schedule
from daskivm.stages.published.split import split_rows
from daskivm.stages.published.tiled import TiledMoment, can_tile
from daskivm.stages.published.truncation import warn_if_much_is_cut
from daskivm.stages.published.variance_index import (
    VarianceMoment,
    noise_level,
    variance_index,
    variance_moment,
    without_mean_index,
)

_LARGEST_SAVED_MOMENT = 2000**2  # entries: about 80 MB of JSON


class SteinIndexEstimator(IndexEstimator):
    """The published Stein estimators of the variance index. They need the law of x and data of unit scale.

    Parameters
    ----------
    n_indices : int
        v. More than one needs `order=2`.
    order : 1 or 2
        The order of Stein's identity.
    design : design, optional
        The law of x; by default the standard Gaussian.
    mean : "local-linear", "orthogonal" or callable
        "orthogonal" needs no link. A function is the known link, of the mean index.
    tau, mean_tau : float, optional
        The truncation of the variance and mean moments; by default the paper's schedule.
    penalty : float or "auto", optional
        By default the paper's schedule. "auto" is the moment's noise level.
    mean_penalty : float, optional
        The soft threshold of the mean moment; by default the paper's schedule.
    kappa : float, optional
        The inner threshold of the first-order orthogonal estimator, or the scale of the soft truncation.
    truncation : "hard" or "soft"
        "soft" is the matrix truncation of the paper's Remark.
    split : bool
        Whether the mean index, the link and the variance moment use disjoint rows.
    random_state : int, Generator or None
        Seeds the split and the sample.
    bandwidth : float, optional
        Of the local linear link; by default chosen by cross-validation.
    missing : "raise" or "drop"
        "drop" skips rows with NaN or infinity.
    memory_limit : float or str, optional
        The bytes that one task may use, such as "1GB"; by default the workers are asked. It decides between
        the dense and the tiled moment.
    progress : bool
        Show a bar for each pass on standard error.
    checkpoint : path, optional
        A local folder in which `fit` keeps its finished work, so that the same call can go on after it was
        killed. The folder may hold sampled rows until the fit succeeds.

    Attributes
    ----------
    mean_index_ : ndarray of shape (d,)
        Of unit length.
    variance_index_ : ndarray of shape (d, v)
        With orthonormal columns.
    moment_ : ndarray of shape (d,) or (d, d), or None
        What went to the solver; None if it was computed in tiles.
    tau_, penalty_ : float
        The values used.
    n_samples_, n_dropped_, n_truncated_, n_passes_ : int
        The rows used, dropped and cut by tau, and the passes over X.

    Examples
    --------
    >>> from daskivm import SteinIndexEstimator, datasets, metrics
    >>> X, y, truth = datasets.make_index_volatility(20_000, 10, link="quadratic")
    >>> model = SteinIndexEstimator(design=truth.design).fit(X, y)
    >>> metrics.cosine_distance(model.variance_index_, truth.variance_index) < 0.05
    True
    """

    SAVED_AS = "published"
    _SAVED = (*IndexEstimator._SAVED, "mean_index_", "variance_index_", "moment_", "tau_", "penalty_")

    def __init__(
        self,
        n_indices: int = 1,
        *,
        order: int = 2,
        design: Design | None = None,
        mean: str | Callable[[np.ndarray], np.ndarray] = "local-linear",
        tau: float | None = None,
        penalty: float | str | None = None,
        mean_tau: float | None = None,
        mean_penalty: float | None = None,
        kappa: float | None = None,
        truncation: str = "hard",
        split: bool = True,
        random_state: RandomState = 0,
        bandwidth: float | None = None,
        missing: str = "raise",
        memory_limit: float | str | None = None,
        progress: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.n_indices = n_indices
        self.order = order
        self.design = design
        self.mean = mean
        self.tau = tau
        self.penalty = penalty
        self.mean_tau = mean_tau
        self.mean_penalty = mean_penalty
        self.kappa = kappa
        self.truncation = truncation
        self.split = split
        self.random_state = random_state
        self.bandwidth = bandwidth
        self.missing = missing
        self.memory_limit = memory_limit
        self.progress = progress
        self.checkpoint = checkpoint

    def fit(self, X: Any, y: Any) -> Self:
        """Estimate both indices.

        Parameters
        ----------
        X, y : arrays of shape (n, d) and (n,)
            Plain numbers, in memory, in Dask or in Zarr.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> from daskivm import SteinIndexEstimator, datasets
        >>> X, y, _ = datasets.make_index_volatility(4000, 5)
        >>> SteinIndexEstimator(order=1).fit(X, y).variance_index_.shape
        (5, 1)
        """
        self._check_parameters()
        table = as_table(self._table_to_fit(X, y))
        require_columns(table.n_columns, self.n_indices)
        self._resumably(table, partial(self._fit, table))
        return self

    def _fit(self, table: Table, seed: int, checkpoint: Checkpoint | None) -> None:
        design, d = self.design or Gaussian(), table.n_columns
        tile_memory = self._memory_if_tiled(design, d, Executor(checkpoint=checkpoint))
        passes = self._passes(table, design, checkpoint)
        design = fitted_design(design, passes, seed)
        smoothed = self.mean == "local-linear"
        mean_rows, link_rows, variance_rows = split_rows(self.split, smoothed, seed)

        paper = Schedule(mean_rows.share * passes.n_rows, d)
        mean_tau, mean_penalty = _or(self.mean_tau, paper.mean_tau), _or(self.mean_penalty, paper.penalty)
        beta, sample = mean_index(
            passes, design, mean_rows, link_rows if smoothed else None, mean_tau, mean_penalty
        )
        link = self.mean if callable(self.mean) else None
        if smoothed:
            link = mean_link(passes, beta, link_rows, sample, self.bandwidth)

        paper = Schedule(variance_rows.share * passes.n_rows, d, self.n_indices)
        soft, automatic = self.truncation == "soft", self.penalty == "auto"
        tau = np.inf if soft else _or(self.tau, paper.tau)
        kappa = _or(self.kappa, paper.soft_kappa if soft else paper.penalty)
        statistic = VarianceMoment(
            design, variance_rows, beta, link, self.order, tau, kappa if soft else None, automatic
        )
        if tile_memory:
            tiles = TiledMoment(passes, statistic, tile_memory)
            moment, sums, penalty = None, tiles.sums, tiles.penalty
            gamma, objective = tiles.variance_index(self.n_indices)
        else:
            moment, sums = variance_moment(passes, statistic)
            if link is None:
                moment = without_mean_index(moment, beta, kappa)
            penalty = noise_level(sums, self.order) if automatic else _or(self.penalty, paper.penalty)
            gamma, objective = variance_index(moment, self.n_indices, penalty)
        warn_if_much_is_cut(sums.tally, "tau", tau)
        if sums.noise:
            warn_if_fragile(sums.noise.heaviest, sums.tally.rows, gamma, self.order, objective, penalty)

        self.mean_index_, self.variance_index_, self.moment_ = beta, gamma, moment
        self.tau_, self.penalty_, self.n_truncated_ = tau, penalty, sums.tally.cut_rows
        self._record_data(passes)

    def _file_state(self) -> Record:
        too_large = self.moment_ is not None and self.moment_.size > _LARGEST_SAVED_MOMENT
        return self._state() | ({"moment": None} if too_large else {})

    def _check_parameters(self) -> None:
        require_count("n_indices", self.n_indices)
        require_choice("order", self.order, (1, 2))
        require_choice("truncation", self.truncation, ("hard", "soft"))
        if self.design is not None:
            require_design(self.design)
        if not callable(self.mean):
            require_choice("mean (unless a function)", self.mean, ("local-linear", "orthogonal"))
        numbers = {"tau": self.tau, "mean_tau": self.mean_tau, "mean_penalty": self.mean_penalty}
        numbers |= {"kappa": self.kappa, "bandwidth": self.bandwidth}
        for name, value in (numbers | {"penalty": None if self.penalty == "auto" else self.penalty}).items():
            if value is not None:
                zero = "penalty" in name or (name == "kappa" and self.truncation == "hard")
                require_number(name, value, zero=zero, infinite="tau" in name)
        if self.order == 1 and (self.n_indices > 1 or self.truncation == "soft"):
            raise InputError(
                'Several indices, and truncation="soft", need the second-order moment; set order=2.'
            )

    def _memory_if_tiled(self, design: Design, d: int, executor: Executor) -> float | None:
        """A task's memory if the moment needs tiles, else None. Refuses one that neither fits nor tiles."""
        if self.order == 1:
            return None
        memory = (
            executor.remember("memory", executor.memory_a_task)
            if self.memory_limit is None
            else parse_bytes(self.memory_limit)
        )
        plain = self.penalty == "auto" and self.mean != "orthogonal" and self.truncation == "hard"
        if d > widest_dense(memory) and plain and (needs_fitting(design) or can_tile(design, d)):
            return memory
        way_out = (
            'Set penalty="auto", with hard truncation, a mean link and a design of independent columns, to '
            "compute it in tiles"
        )
        require_dense_fits(d, memory, way_out)
        return None


def _or(value: Any, default: float) -> float:
    return default if value is None else float(value)
