"""The default estimator on simulations: n = 20,000, d = 100 and s = 10 unless a row says otherwise."""

import warnings
from functools import partial

import numpy as np

from daskivm import IndexVolatilityRegressor, SteinIndexEstimator
from daskivm.metrics import cosine_distance, sine_distance

from harness import cramer_rao, fit_ondil, heading, interleaved, row, run_parts, simulate

LINKS = ("g1", "g2", "g3", "g4", "g5", "g6")


def fits(seeds, n_found=1, **settings):
    for seed in range(seeds):
        X, y, truth = simulate(seed, **settings)
        yield IndexVolatilityRegressor(n_found).fit(X, y), truth, X, y


def rivals(truth, X, y):
    """The rivals get every advantage: the true law and mean link, and all rows for each step."""
    from statsmodels.regression.dimred import PHD, SIR

    settings = {"design": truth.design, "mean": truth.mean_link, "split": False}
    squares = (y - truth.mean_link(X @ truth.mean_index)) ** 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [SteinIndexEstimator(order=order, **settings).fit(X, y).variance_index_ for order in (1, 2)]
        found += [
            SIR(squares, X).fit(slice_n=1000).params[:, 0].real,
            PHD(squares, X).fit().params[:, 0].real,
        ]
    return [cosine_distance(index, truth.variance_index) for index in found]


def grid(options):
    heading("design", "link", "default", "best published", "ratio", "SIR", "pHd")
    cells = [({"design": design}, design) for design in ("gaussian", "t", "gamma")]
    for settings, label in [*cells, ({"correlation": 0.6}, "AR(0.6)")]:
        for link in LINKS:
            runs = [
                [cosine_distance(model.variance_index_, truth.variance_index), *rivals(truth, X, y)]
                for model, truth, X, y in fits(options.seeds, link=link, **settings)
            ]
            ours, first, second, sir, phd = np.median(runs, axis=0)
            best = min(first, second)
            row(label, link, f"{ours:.1e}", f"{best:.1e}", round(best / ours), f"{sir:.1e}", f"{phd:.1e}")


def z_values(found, errors, true):
    """For the true nonzero coefficients. One that was not selected is never covered."""
    misses = np.abs(found * np.sign(found @ true) - true)
    return (misses / np.maximum(errors, 1e-300))[true != 0]


def efficiency(options):
    heading("data", "median cosine", "over the bound", "variance index covered", "mean index covered")
    for link, settings in (
        ("quadratic", {}),
        ("exponential", {}),
        ("g1", {}),
        ("g4", {"correlation": 0.6, "noise_df": 5}),
    ):
        distances, spread, mean = [], [], []
        for model, truth, *_ in fits(5 * options.seeds, link=link, **settings):
            distances.append(cosine_distance(model.variance_index_, truth.variance_index))
            spread += [
                z_values(
                    model.variance_index_[:, 0], model.variance_index_se_[:, 0], truth.variance_index[:, 0]
                )
            ]
            mean += [z_values(model.mean_index_, model.mean_index_se_, truth.mean_index)]
        ratio = "" if link.startswith("g") else np.median(distances) / cramer_rao(link, 20_000)
        covered = [f"{np.mean(np.array(z) < 1.96):.1%}" for z in (spread, mean)]
        row(link + ", AR(0.6), t(5) noise" * bool(settings), f"{np.median(distances):.1e}", ratio, *covered)


def several(options):
    heading("link, v = 3, n = 50,000", "median sine distance")
    for link in ("g1", "g4", "g6"):
        runs = fits(options.seeds, 3, n_samples=50_000, n_indices=3, link=link)
        row(
            link,
            np.median(
                [sine_distance(model.variance_index_, truth.variance_index) for model, truth, *_ in runs]
            ),
        )
    heading("true indices", "link", '"auto" is right in')
    for v, link in ((0, "constant"), (1, "g4"), (2, "g4"), (3, "g4")):
        right = sum(
            model.n_indices_ == v for model, *_ in fits(options.seeds, "auto", n_indices=v or 1, link=link)
        )
        row(v, link, f"{right} of {options.seeds}")


def level(options):
    heading("constant variance", "runs", "the 5% test fires in")
    for label, settings in (
        ("normal noise", {}),
        ("t(5) noise, AR(0.6)", {"noise_df": 5, "correlation": 0.6}),
    ):
        pvalues = [
            model.heteroscedasticity_pvalue_
            for model, *_ in fits(40 * options.seeds, link="constant", **settings)
        ]
        row(label, len(pvalues), f"{np.mean(np.array(pvalues) < 0.05):.1%}")


def speed(options):
    heading("link", "default, s", "over the indices alone", "ondil, s", "speed-up")
    for link in ("g1", "g4", "quadratic", "exponential"):
        X, y, _ = simulate(0, link=link)
        contenders = {
            "ours": partial(IndexVolatilityRegressor().fit, X, y),
            "alone": partial(IndexVolatilityRegressor(mean="index", spread="index").fit, X, y),
            "ondil": partial(fit_ondil, X, y),
        }
        ours, alone, theirs = (np.median(seconds) for seconds in interleaved(contenders, 3).values())
        row(link, ours, f"{ours / alone:.2f} x", theirs, f"{theirs / ours:.1f} x")


if __name__ == "__main__":
    run_parts(__doc__, [grid, efficiency, several, level, speed], seeds=10)
