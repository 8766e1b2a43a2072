import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtri
from sklearn.linear_model import Ridge

from daskivm import report
from daskivm.report.plots import draw_curve
from daskivm.stages.curves import PartialDependence

from support import fit, simulated

TITLES = ["What drives it", "The riskiest rows", "Variance link", "Calibration", "Mean link"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href", "xlink:href")]

    def handle_data(self, data):
        self.texts.append(data)


def page_of(model, X, y, folder):
    report.write_report(model, X, y, folder / "r.html")
    return Page(folder / "r.html")


def test_hostile_names_stay_text_and_the_page_works_offline(daskivm, clean):
    hostile = ["<script>alert(1)</script>", "=cmd() 気温の平均値" + " and so on" * 20, r"$\frac{$"]
    used, target = np.array(clean.names)[clean.truth.variance_index[:, 0] != 0], "</text><b>$y^{$"
    clean.frame.rename(columns=dict(zip(used, hostile, strict=True)) | {"y": target}).to_csv(
        "t.csv", index=False
    )
    flags = "--target", target, "--report", "r.html", "--out", "m.json", "--holdout", 0.2
    assert daskivm("fit", "t.csv", *flags).status == 0
    page = Page("r.html")
    assert not set(page.tags) & {"script", "b", "link"} and {target, *hostile} <= set(page.texts)
    assert page.tags.count("svg") == 7 and "Calibration" in page.texts
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert daskivm("predict", "m.json", "t.csv", "--out", "p.csv").status == 0
    assert "cmd" not in Path("p.csv").read_text()


@pytest.mark.parametrize(
    ("data", "parameters", "pictures"),
    [
        ({"link": "quadratic", "n_indices": 2}, {"n_indices": 2}, 10),
        ({"link": "constant", "mean_link": "flat"}, {"n_indices": "auto"}, 3),
        ({"d": 5000}, {"mean": Ridge()}, 8),
    ],
)
def test_every_kind_of_fit_gives_a_small_page(tmp_path, data, parameters, pictures):
    X, y, _ = simulated(**data)
    page = page_of(fit(X, y, **parameters), X, y, tmp_path)
    assert page.tags.count("svg") == pictures and (tmp_path / "r.html").stat().st_size < 1e6


def test_the_page_says_at_its_top_when_the_calibration_fails(clean, tmp_path):
    assert "check passes" in page_of(clean.model, clean.X, clean.y, tmp_path).text
    louder = clean.y + 0.7 * (clean.y - clean.model.predict(clean.X))
    text = page_of(clean.model, clean.X, louder, tmp_path).text
    assert text.index("The calibration check fails") < text.index("against each leading column")


def test_the_drivers_come_first_and_each_effect_has_its_range(tmp_path):
    X, noise = np.split(np.random.default_rng(0).normal(size=(3000, 4)), [3], axis=1)
    y = X[:, 0] + np.exp(X[:, 1] / 2 - X[:, 2] / 4) * noise[:, 0]
    model = fit(X, y)
    assert [text for text in page_of(model, X, y, tmp_path).texts if text in TITLES] == TITLES
    table = (tmp_path / "r.html").read_text().split('class="drivers"')[1].split("</table>")[0]
    drawn = np.array(re.findall(r"left:([\d.]+)%;width:([\d.]+)%;top:7px", table), float).cumsum(axis=1)
    ends = np.sort(np.abs(np.log(model.drivers()[["lower", "upper"]].to_numpy())))
    np.testing.assert_allclose(drawn, 100 * ends / ends.max(), atol=0.1)


def test_counts_whose_intervals_must_cover_more_pass_the_check(clean, tmp_path):
    counts = np.random.default_rng(0).poisson(np.exp(clean.X[:, 0] / 2 - 0.5))
    assert "check passes" in page_of(fit(clean.X, counts), clean.X, counts, tmp_path).text


def test_curves_and_ratios_match_the_true_partial_dependence(tmp_path):
    rng, n = np.random.default_rng(0), 30_000
    X = pd.DataFrame({"age": rng.normal(40, 10, n), "dose": rng.uniform(0, 2, n)})
    X["site"] = rng.choice(["east", "north", "south"], n)
    parts = 0.04 * (X.age - 40), -0.5 * X.dose, 0.6 * (X.site == "north")
    y = X.age + 3 * np.exp(sum(parts)) * rng.normal(size=n)
    model = fit(X, y)
    ratios = {"age": np.exp(0.8 * ndtri(0.9)), "dose": np.exp(-0.8), "site": np.exp(0.6)}
    assert model.drivers().std_ratio.to_dict() == pytest.approx(ratios, rel=0.05)

    x = report.plots.points_of(model, X, y).x
    ax = draw_curve(
        PartialDependence(model._model, x, {}).curve(0, np.linspace(0.01, 0.99, 9), 2000),
        x[:, 0],
        Figure().subplots(),
    )
    age, std = ax.lines[0].get_data()
    others = parts[1] + parts[2]
    np.testing.assert_allclose(std, 3 * np.exp(0.04 * (age - 40) + others.mean()), rtol=0.05)
    assert age[[0, -1]] == pytest.approx(np.quantile(X.age, [0.01, 0.99]), abs=0.5)
    along, edge = ax.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(edge, np.interp(along, age, std), rtol=0.06)  # the effect is alike in all rows

    text = page_of(model, X, y, tmp_path).text
    north, east = (float(re.search(rf"{level} ([\d.]+) ", text)[1]) for level in ("north", "east"))
    assert [north, east] == pytest.approx(3 * np.exp([0.1, -0.5]), rel=0.1)


def test_axes_follow_the_bulk_of_the_rows(clean):
    X, y = clean.X, clean.y.copy()
    y[0] = 1e6
    for plot in (report.plot_mean_link, report.plot_variance_link):
        assert plot(clean.model, X, y, ax=Figure().subplots()).get_ylim()[1] < 3 * np.abs(clean.y).max()


def test_plots_draw_the_models_own_numbers_on_a_given_axis(clean):
    model, X, y = clean.model, clean.X, clean.y
    axes = Figure().subplots(5)
    assert report.plot_index(model, ax=axes[0]) is axes[0]
    assert {label.get_text() for label in axes[0].get_yticklabels()} == {
        f"x{j}" for j in np.flatnonzero(model.variance_index_)
    }
    order = np.argsort(model.transform(X)[:, 0])
    np.testing.assert_allclose(
        report.plot_variance_link(model, X, y, ax=axes[1]).lines[1].get_ydata(), model.predict_std(X)[order]
    )
    order = np.argsort(X @ model.mean_index_)
    np.testing.assert_allclose(
        report.plot_mean_link(model, X, y, ax=axes[2]).lines[1].get_ydata(), model.predict(X)[order]
    )
    (lower, upper), new = model.predict_interval(X).T, y + 0.1
    covered = report.plot_calibration(model, X, new, ax=axes[3]).lines[0].get_ydata()
    assert np.mean(covered) == pytest.approx(100 * np.mean((lower <= new) & (new <= upper)))
    normal, observed = report.plot_residuals(model, X, y, ax=axes[4]).lines[1].get_data()
    assert np.abs(observed - normal)[np.abs(normal) < 2].max() < 0.15
