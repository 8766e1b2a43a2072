"""Wide data with a dense background: real tables, false findings, and a dense index.

`--tables` is a folder of .npz files. Each holds X, or the parts of a CSR matrix, and one or more targets.
`--penalty` fixes that of the ridge whose fit is the mean in `findings`; by default it is tuned.
`--skewed 1` makes the noise there exponential.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from dask.system import CPU_COUNT
from scipy import sparse
from scipy.stats import norm
from sklearn.linear_model import GammaRegressor, Ridge
from sklearn.model_selection import KFold, cross_val_predict
from threadpoolctl import threadpool_limits

from daskivm import IndexVolatilityRegressor

from harness import (
    heading,
    processor_timed,
    row,
    run_parts,
    timed,
    two_stage_lightgbm,
)

CSR_PARTS = ("data", "indices", "indptr", "shape")
TWINS = 0.9  # a correlation


def tasks(options):
    """Each table's name, X and y, without the rows that lack the target."""
    for path in sorted(Path(options.tables).glob("*.npz")):
        found = dict(np.load(path))
        if "X" in found:
            X = found.pop("X")
        else:
            *parts, shape = map(found.pop, CSR_PARTS)
            X = sparse.csr_array(tuple(parts), tuple(shape))
        for target, y in found.items():
            rows = np.flatnonzero(np.isfinite(y))
            if options.only in (name := path.stem if target == "y" else f"{path.stem}: {target}"):
                yield name, X[rows], y[rows]


def tuned_ridge(X, y):
    """The ridge whose penalty is best over five folds, and its held-out values."""
    squares = (X.multiply(X) if sparse.issparse(X) else X**2).sum() - len(y) * np.sum(X.mean(axis=0) ** 2)
    ridges = [Ridge(squares * share) for share in np.geomspace(1e-5, 0.1, 9)]
    held_out = [cross_val_predict(ridge, X, y, cv=KFold(5, shuffle=True, random_state=0)) for ridge in ridges]
    best = np.argmin(np.mean((np.array(held_out) - y) ** 2, axis=1))
    return ridges[best].fit(X, y), held_out[best]


def two_ridges(X, y, new):
    """One for the mean, and one for the log of its held-out squared residuals, scaled by a Gamma GLM.

    A first column that alone explains a tenth of y, such as sex, goes all but unpenalised.
    """
    X, new = X.astype(np.float32), new.astype(np.float32)
    if not sparse.issparse(X) and np.corrcoef(X[:, 0], y)[0, 1] ** 2 > 0.1:
        X[:, 0], new[:, 0] = 100 * X[:, 0], 100 * new[:, 0]
    mean, fitted = tuned_ridge(X, y)
    squares = (y - fitted) ** 2
    spread, score = tuned_ridge(X, np.log(squares + 0.1 * squares.mean()))
    scale = GammaRegressor(alpha=0).fit(score[:, None], squares + 1e-9 * squares.mean())
    return mean.predict(new), np.sqrt(scale.predict(spread.predict(new)[:, None]))


def lightgbm(X, y, new):
    """Of a sparse table, only the columns with entries enough for a leaf."""
    if sparse.issparse(X):
        common = np.flatnonzero((X != 0).sum(axis=0) >= 20)
        X, new = X[:, common].toarray(), new[:, common].toarray()
    return two_stage_lightgbm(X.astype(np.float32), y, new.astype(np.float32))


def ours(X, y, new):
    model = IndexVolatilityRegressor().fit(X, y)
    return *model.predict(new, return_std=True), model.predict_interval(new), model


def real(options):
    print("\nThe held-out Gaussian negative log-likelihood, (R squared), and processor seconds.")
    peers = {"two ridges": two_ridges, "two-stage LightGBM": lightgbm} if options.peers else {}
    heading("table", "daskivm", *peers, "covered", "passes", "verdict")
    for name, X, y in tasks(options):
        is_new, cells = np.random.default_rng(options.first).random(len(y)) < 0.25, []
        train, test = np.flatnonzero(~is_new), np.flatnonzero(is_new)
        for contender in (ours, *peers.values()):
            seconds, (mean, std, *more) = processor_timed(partial(contender, X[train], y[train], X[test]))
            r_squared = 1 - np.mean((y[test] - mean) ** 2) / y[test].var()
            cells.append(f"{-norm.logpdf(y[test], mean, std).mean():.3f} ({r_squared:.2f}) {seconds:.0f} s")
            if contender is ours:
                (lower, upper), model = more[0].T, more[1]
        row(
            name,
            *cells,
            f"{np.mean((lower <= y[test]) & (y[test] <= upper)):.1%}",
            model.n_passes_,
            model.verdict_,
        )


def column_of(X, j):
    return (X[:, [j]].toarray() if sparse.issparse(X) else X[:, [j]])[:, 0].astype(float)


def _simulated_noise(X, mean, skewed, doubled, seed):
    """The verdict, whether any driver is named, and whether the doubling column or its twin leads."""
    rng, std = np.random.default_rng(seed), np.full(len(mean), mean.std() / 2)
    if doubled:
        j = rng.choice(np.flatnonzero((X != 0).sum(axis=0) > 0.1 * len(mean)))
        while np.mean(is_loud := column_of(X, j) > np.median(column_of(X, j))) < 0.1:
            j = rng.choice(np.flatnonzero((X != 0).sum(axis=0) > 0.1 * len(mean)))
        std[is_loud] *= 2
    noise = rng.exponential(size=len(mean)) - 1 if skewed else rng.normal(size=len(mean))
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = IndexVolatilityRegressor().fit(X, mean + std * noise)
    leader = "".join(model.drivers().index[:1])
    leads = doubled and leader[:1] == "x"
    leads = leads and abs(np.corrcoef(column_of(X, j), column_of(X, int(leader[1:])))[0, 1]) > TWINS
    return model.verdict_ == "varies", model.verdict_ == "unclear", bool(leader), leads


def findings(options):
    print(
        f"\nThe real columns, with a ridge's fit as the mean. Of {options.runs} runs with constant noise, and"
    )
    print(f"{options.doubled} in which one common column doubles the deviation:")
    heading("table", "constant noise: varies", "unclear", "names a driver", "doubled: varies", "it leads")
    seeds = {False: options.first + np.arange(options.runs), True: options.first + np.arange(options.doubled)}
    with ProcessPoolExecutor(CPU_COUNT) as pool:
        for name, X, y in tasks(options):
            single = X.astype(np.float32)
            ridge = Ridge(options.penalty).fit(single, y) if options.penalty else tuned_ridge(single, y)[0]
            mean = ridge.predict(single).astype(float)
            runs = [
                pool.map(partial(_simulated_noise, X, mean, options.skewed, doubled), some)
                for doubled, some in seeds.items()
            ]
            constant, doubled = (np.sum(list(some), axis=0) for some in runs)
            row(name, *constant[:3], doubled[0], doubled[3])


def _gamma_glm_cosine(X, residual, g):
    """At the better of two penalties, which the truth chooses."""
    fits = (GammaRegressor(alpha=alpha).fit(X, residual**2 + 1e-12) for alpha in (0.01, 0.06))
    return max(float(fit.coef_ @ g / np.linalg.norm(fit.coef_)) for fit in fits)


def index(options):
    print("\nThe cosine to a dense variance index, at 100,000 rows.")
    heading("columns", "daskivm", "passes", "s", "ridge Gamma GLM", "s", "given the true residuals")
    for d in (768, 4096):
        rng = np.random.default_rng(options.first)
        X = rng.standard_normal((100_000, d), np.float32)
        beta, g = (v / np.linalg.norm(v) for v in rng.standard_normal((2, d), np.float32))
        noise = np.exp(0.4 * (X @ g)) * rng.standard_normal(len(X), np.float32)
        y, lazy = X @ beta + noise, da.from_array(X, (2500, d), name=False)
        seconds, model = timed(partial(IndexVolatilityRegressor().fit, lazy, y))
        cells = [abs(float(model.variance_index_[:, 0] @ g)), model.n_passes_, seconds]
        if options.peers:
            for_mean, ridge = timed(partial(Ridge(d, solver="lsqr").fit, X, y))
            for_spread, cosine = timed(partial(_gamma_glm_cosine, X, y - ridge.predict(X), g))
            cells += [cosine, for_mean + for_spread, _gamma_glm_cosine(X, noise, g)]
        row(d, *cells)


if __name__ == "__main__":
    defaults = {"tables": ".", "only": "", "runs": 1, "first": 0, "doubled": 1, "peers": 1, "penalty": 0.0}
    run_parts(__doc__, [real, findings, index], skewed=0, **defaults)
