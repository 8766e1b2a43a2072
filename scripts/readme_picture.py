"""Draw docs/images/example.png, from the README's example."""

from pathlib import Path

from matplotlib.figure import Figure

from daskivm import IndexVolatilityRegressor
from daskivm.datasets import make_index_volatility
from daskivm.report import plot_index, plot_variance_link

if __name__ == "__main__":
    X, y, _ = make_index_volatility(50_000, 100, link="quadratic")
    model = IndexVolatilityRegressor().fit(X, y)
    figure = Figure((9, 3.1), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_index(model, ax=left)
    plot_variance_link(model, X, y, ax=right)
    figure.savefig(Path(__file__).parent.parent / "docs/images/example.png", dpi=100)
