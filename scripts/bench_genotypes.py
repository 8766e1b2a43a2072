"""Simulated genotypes on two workers of 2 GB: the fit, the scan, large n and d at once, and small chunks.

`--folder` holds the stores, of up to 3 GB, and keeps the simulation for later runs.
`--people` is the length of a chunk along the people; each chunk has 10,000,000 calls.
"""

import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from scipy.stats import levene, norm

from daskivm import IndexVolatilityRegressor, open_dataset
from daskivm.cli.cluster import local_cluster

from harness import PassTimer, heading, peak_memory, processor_timed, row, run_parts, timed

PEOPLE = 40_000  # fitted, of 50,000
TWINS = 0.9  # a correlation


def simulated_genotypes(people, seed):
    """Shape (markers, people): ten chromosomes of 5 Mb, with frequencies of 1% to 99%."""
    import msprime

    markers = []
    for chromosome in range(10):
        state = {"random_seed": 10 * seed + chromosome + 1}
        trees = msprime.sim_ancestry(
            people, population_size=10_000, sequence_length=5e6, recombination_rate=1e-8, **state
        )
        for variant in msprime.sim_mutations(trees, rate=2.7e-9, **state).variants(copy=False):
            dosage = (variant.genotypes > 0).reshape(-1, 2).sum(axis=1, dtype=np.int8)
            if 0.02 <= dosage.mean() <= 1.98:
                markers.append(dosage)
    return np.array(markers)


def genotypes(options):
    cached = Path(options.folder) / "genotypes-0.npy"
    if not cached.exists():
        np.save(cached, simulated_genotypes(50_000, 0))
    return np.load(cached, mmap_mode="r")


def standardised(markers):
    return (markers - markers.mean(axis=1, keepdims=True)) / markers.std(axis=1, keepdims=True)


def effects(G, rng):
    """A mean of unit variance from 2,000 markers. Eight common ones each move the log deviation by 0.04."""
    causal = np.split(rng.choice(len(G), 2000, replace=False), 20)
    mean = sum(rng.normal(size=len(some)) @ standardised(G[some]) for some in causal)
    loud = rng.choice(np.flatnonzero(np.abs(G.mean(axis=1) - 1) < 0.6), 8, replace=False)
    return mean / mean.std(), np.exp(0.04 * standardised(G[loud]).sum(axis=0)), loud


@contextmanager
def new_store(options, markers, people):
    """Yields its path, and its empty X and y."""
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        group = zarr.open_group(path := f"{scratch}/genotypes.zarr", mode="w")
        chunks, names = (10**7 // options.people, options.people), ("marker", "person")
        X = group.create_array("X", shape=(markers, people), dtype="i1", chunks=chunks, dimension_names=names)
        yield path, X, group.create_array("y", shape=(people,), dtype=float, dimension_names=names[1:])


def one_read(path):
    return min(timed(da.from_zarr(f"{path}/X").sum().compute)[0] for _ in range(2))


def found_and_others(model, markers, loud):
    """How many true markers are named, or a twin of theirs; and how many other drivers are."""
    named = [int(name[1:]) for name in model.drivers().index if name[0] == "x"]
    alike = np.abs(np.corrcoef([markers[j] for j in [*loud, *named]])[: len(loud), len(loud) :]) > TWINS
    return alike.any(axis=1).sum(), len(model.drivers()) - alike.any(axis=0).sum()


def fit(options):
    G = genotypes(options)
    print("\nThe last four columns set the scan beside Brown and Forsythe's test, given the same residuals.")
    cells = "R squared", "found", "others", "passes", "s", "reads", "scan, reads"
    heading(*cells, "median z", "theirs", "past Bonferroni", "theirs")
    with new_store(options, len(G), PEOPLE) as (path, X, y), local_cluster(2, "2GB"):
        X[:] = G[:, :PEOPLE]
        for seed in range(options.first, options.first + options.runs):
            mean, std, loud = effects(G, rng := np.random.default_rng(seed))
            target = mean + std * rng.normal(size=len(mean))
            y[:], read = target[:PEOPLE], one_read(path)
            table = open_dataset(path)[:2]
            seconds, model = timed(partial(IndexVolatilityRegressor().fit, *table))
            scanning, scanned = timed(partial(model.scan, *table))
            residual = y[:] - model.predict(table[0]).compute()
            by_dosage = ([residual[G[j, :PEOPLE] == dosage] for dosage in range(3)] for j in loud)
            pvalues = np.array([scanned.pvalue.iloc[loud], [levene(*some).pvalue for some in by_dosage]])
            row(
                model.score(G[:, PEOPLE:].T, target[PEOPLE:]),
                *found_and_others(model, G, loud),
                model.n_passes_,
                seconds,
                seconds / read,
                scanning / read,
                *np.median(norm.isf(pvalues / 2), axis=1),
                *np.sum(pvalues < 0.05 / len(G), axis=1),
            )


def null(options):
    G, levels = genotypes(options), np.array([0.01, 0.0001])
    print(f"\nSmall p-values over their nominal share, in {options.runs} fits with a constant spread.")
    heading("noise", *(f"below {level}" for level in levels), "fits with a q-value below 0.05", "varies")
    laws = {"normal": lambda normal: normal, "lognormal": lambda normal: np.exp(normal) / 2.16}
    with new_store(options, len(G), PEOPLE) as (path, X, y), local_cluster(2, "2GB"):
        X[:] = G[:, :PEOPLE]
        for name, law in laws.items():
            shares, discoveries, varies = [], 0, 0
            for seed in range(options.first, options.first + options.runs):
                rng = np.random.default_rng(seed)
                y[:] = effects(G, rng)[0][:PEOPLE] + law(rng.normal(size=PEOPLE))
                table = open_dataset(path)[:2]
                model = IndexVolatilityRegressor().fit(*table)
                scanned = model.scan(*table)
                shares.append([np.mean(scanned.pvalue < level) for level in levels])
                discoveries += (scanned.qvalue < 0.05).any()
                varies += model.verdict_ == "varies"
            row(name, *np.mean(shares, axis=0) / levels, discoveries, varies)


def fill_large(X, y, G, rng):
    """Each copy of the genome draws its own people, so no two rows are alike. Returns the true markers."""
    (markers, people), step = X.shape, X.chunks[0]
    drawn = rng.integers(G.shape[1], size=(-(-markers // len(G)), people))
    mean, std, loud = effects(G, rng)
    mean, std = mean[drawn[0]], std[drawn[0]]
    for chosen in drawn[1 : markers // len(G)]:
        mean += effects(G, rng)[0][chosen]
    for start in range(0, markers, step):
        rows = (divmod(j, len(G)) for j in range(start, min(start + step, markers)))
        X[start : start + step] = np.array([G[j][drawn[copy]] for copy, j in rows])
    y[:] = mean / mean.std() + std * rng.normal(size=people)
    return loud


def fit_on_new_cluster(path):
    """The serial seconds are those of the client and its scheduler, which more workers cannot share."""
    with local_cluster(2, "2GB") as client, peak_memory() as peak:
        read, workers = one_read(path), set(client.nthreads())
        started = time.perf_counter()
        with PassTimer() as graphs:
            serial, model = processor_timed(partial(IndexVolatilityRegressor().fit, *open_dataset(path)[:2]))
        seconds = time.perf_counter() - started
        restarts = len(workers - set(client.nthreads()))
    return model, graphs, (model.n_passes_, seconds, seconds / read, serial, peak[0] / 1e9, restarts)


def large(options):
    heading("n and d", "found", "others", "passes", "s", "reads", "serial s", "peak GB", "restarts")
    for size in map(int, options.sizes.split(",")):
        with new_store(options, size, size) as (path, X, y):
            loud = fill_large(X, y, genotypes(options), np.random.default_rng(options.first))
            model, graphs, costs = fit_on_new_cluster(path)
            row(size, *found_and_others(model, X, loud), *costs)
        if options.verbose:
            print(*graphs, model.summary(), sep="\n")


def chunks(options):
    print("\n8,000 chunks of 100 markers by 100 people. The serial seconds are the client's and scheduler's.")
    heading("X", "passes", "s", "serial s")
    rng = np.random.default_rng(options.first)
    G = rng.binomial(2, 0.3, (4000, 20_000)).astype(np.int8)
    y = G[0] + np.exp(0.3 * G[1]) * rng.normal(size=G.shape[1])
    with tempfile.TemporaryDirectory(dir=options.folder) as path, local_cluster(2, "2GB"):
        zarr.create_array(path, data=G, chunks=(100, 100))
        stored = da.from_zarr(path).T
        for name, X in {"from_zarr(...).T": stored, "the same, times 2": 2 * stored}.items():
            started = time.perf_counter()
            serial, model = processor_timed(partial(IndexVolatilityRegressor().fit, X, y))
            row(name, model.n_passes_, time.perf_counter() - started, serial)


if __name__ == "__main__":
    defaults = {"folder": tempfile.gettempdir(), "people": 10_000, "sizes": "31623,100000"}
    run_parts(__doc__, [fit, null, large, chunks], runs=1, first=0, verbose=0, **defaults)
