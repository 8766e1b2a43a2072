"""Reproduce the figures of Na and Kolar from TOML files, with the default estimator beside theirs."""

import argparse
import tomllib
import warnings
from collections import defaultdict
from functools import cache, lru_cache
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from daskivm import IndexVolatilityRegressor, SteinIndexEstimator
from daskivm.datasets import make_index_volatility
from daskivm.designs import ScoreMatching
from daskivm.metrics import cosine_distance, sine_distance

from harness import heading, row, simulate

PANELS = {
    "known": "known scores",
    "estimated": "estimated scores, published grid",
    "data": "estimated scores, grid from the data",
    "default": "default estimator",
}


def errors_of(figure):
    """The distance to the truth, by panel, design and link, as an array of sizes by seeds."""
    v = figure["n_indices"]
    distance = cosine_distance if v == 1 else sine_distance
    orthogonal = figure["mean"] == "orthogonal"
    errors = defaultdict(lambda: np.empty((len(figure["sizes"]), figure["seeds"])))
    for design, (i, n), seed in product(
        figure["designs"], enumerate(figure["sizes"]), range(figure["seeds"])
    ):
        for link in figure["links"]:
            data = (seed, n, design, link, v, orthogonal)
            X, y, truth = draw(*data)
            for panel in figure["scores"]:
                law = truth.design if panel == "known" else matched(seed, n, design, panel)
                mean = "orthogonal" if orthogonal else truth.mean_link
                model = SteinIndexEstimator(v, order=figure["order"], design=law, mean=mean, split=False).fit(
                    X, y
                )
                errors[panel, design, link][i, seed] = distance(model.variance_index_, truth.variance_index)
            errors["default", design, link][i, seed] = (
                distance(default_index(*data), truth.variance_index)
                if seed < figure["default_seeds"]
                else np.nan
            )
    return errors


@lru_cache(maxsize=1)
def covariates(seed, n, design):
    return simulate(seed, n_samples=n, design=design)[0]


def draw(seed, n, design, link, v, orthogonal):
    """The links share their X, which depends only on the seed and the design."""
    X = covariates(seed, n, design)
    truth = make_index_volatility(
        10, link=link, design=design, n_indices=v, orthogonal=orthogonal, random_state=seed
    )[2]
    noise = np.random.default_rng([seed, n]).standard_normal(n)
    return (
        X,
        truth.mean_link(X @ truth.mean_index)
        + truth.variance_link(X @ truth.variance_index).sum(axis=1) * noise,
        truth,
    )


@lru_cache(maxsize=2)
def matched(seed, n, design, panel):
    return ScoreMatching("published" if panel == "estimated" else "data").fit(covariates(seed, n, design))


@cache
def default_index(seed, n, design, link, v, orthogonal):
    X, y, _ = draw(seed, n, design, link, v, orthogonal)
    return IndexVolatilityRegressor(v).fit(X, y).variance_index_


def plot(figure, medians, path):
    panels, designs = [*figure["scores"], "default"], figure["designs"]
    canvas = Figure((1 + 3.3 * len(designs), 0.8 + 2.4 * len(panels)), layout="constrained")
    axes = canvas.subplots(len(panels), len(designs), sharex=True, sharey=True, squeeze=False)
    sizes = np.array(figure["sizes"])
    for (i, panel), (j, design) in product(enumerate(panels), enumerate(designs)):
        ax = axes[i, j]
        for link in figure["links"]:
            ax.loglog(sizes, medians[panel, design, link], "o-", markersize=3, linewidth=1.2, label=link)
        start = np.median([medians[panel, design, link][0] for link in figure["links"]])
        ax.loglog(
            sizes, start * (sizes / sizes[0]) ** theory(figure), "k--", linewidth=1, label="theory's slope"
        )
        ax.set_title(f"{design}: {PANELS[panel]}", fontsize=9)
        ax.set_xticks(sizes, [f"{n:,}" for n in sizes])
        ax.minorticks_off()
    canvas.suptitle(figure["title"])
    canvas.supxlabel("n")
    canvas.supylabel(f"median {'cosine' if figure['n_indices'] == 1 else 'sine'} distance")
    canvas.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=9
    )
    canvas.savefig(path, dpi=90)


def theory(figure):
    return -1.0 if figure["n_indices"] == 1 else -0.5


def tabulate(figure, medians):
    print(
        f"\n{figure['title']}. Slope of log error on log n (theory: {theory(figure)}), "
        "and error at the largest n."
    )
    heading("estimator", "design", *figure["links"])
    for panel, design in product([*figure["scores"], "default"], figure["designs"]):
        curves = [medians[panel, design, link] for link in figure["links"]]
        slopes = [np.polyfit(np.log(figure["sizes"]), np.log(curve), 1)[0] for curve in curves]
        row(
            PANELS[panel],
            design,
            *(f"{slope:.2f} ({curve[-1]:.2g})" for slope, curve in zip(slopes, curves, strict=True)),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the pictures")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", UserWarning)  # the published thresholds cut much of the Gamma data

    for path in options.configs:
        config = tomllib.loads(path.read_text(encoding="utf-8"))
        for name, own in config.pop("figures").items():
            figure = config | own
            medians = {key: np.nanmedian(runs, axis=1) for key, runs in errors_of(figure).items()}
            tabulate(figure, medians)
            plot(figure, medians, options.out / f"{name}.png")


if __name__ == "__main__":
    main()
