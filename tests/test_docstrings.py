"""Each public docstring names every argument, and has an example that runs."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import daskivm
from daskivm import datasets, designs, metrics, report

ESTIMATORS = daskivm.IndexVolatilityRegressor, daskivm.SteinIndexEstimator
METHODS = {
    method.__qualname__: method
    for kind in ESTIMATORS
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_") and method.__module__.startswith("daskivm")
}
PUBLIC = METHODS | {
    name: getattr(module, name)
    for module, names in {
        daskivm: daskivm.__all__,
        report: report.__all__,
        datasets: ["make_index_volatility"],
        designs: ["Gamma", "Gaussian", "ScoreMatching", "StudentT"],
        metrics: ["cosine_distance", "sine_distance"],
    }.items()
    for name in names
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_lists_the_arguments_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    section = text.split("Parameters\n----------\n")[1].split("\n\n")[0]
    listed = {one for line in re.findall(r"^\w[\w, ]*\w|^\w", section, re.M) for one in line.split(", ")}
    assert listed == set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
    failed, tried = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    pyplot.close("all")
    assert tried and not failed
