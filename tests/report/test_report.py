import base64
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import Ridge

from daskivm import report

from support import fit, simulated


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_hostile_names_stay_text_and_the_page_works_offline(daskivm, clean):
    hostile = ["<script>alert(1)</script>", "=cmd()", r"$\frac{$"]
    used = np.array(clean.names)[clean.truth.variance_index[:, 0] != 0]
    clean.frame.rename(columns=dict(zip(used, hostile, strict=True)) | {"y": "<b>$y^{$"}).to_csv(
        "t.csv", index=False
    )
    assert (
        daskivm(
            "fit", "t.csv", "--target", "<b>$y^{$", "--report", "r.html", "--out", "m.json", "--holdout", 0.2
        ).status
        == 0
    )
    page = Page("r.html")
    assert not page.tags & {"script", "b", "link"} and set(hostile) <= set(page.texts)
    assert len(page.links) == 6
    assert all(
        base64.b64decode(link.removeprefix("data:image/png;base64,"))[1:4] == b"PNG" for link in page.links
    )
    assert daskivm("predict", "m.json", "t.csv", "--out", "p.csv").status == 0
    assert "cmd" not in Path("p.csv").read_text()


@pytest.mark.parametrize(
    ("data", "parameters", "pictures"),
    [
        ({"link": "quadratic", "n_indices": 2}, {"n_indices": 2}, 7),
        ({"link": "constant", "mean_link": "flat"}, {"n_indices": "auto"}, 4),
        ({"d": 5000}, {"mean": Ridge()}, 6),
    ],
)
def test_every_kind_of_fit_gives_a_small_page(tmp_path, data, parameters, pictures):
    X, y, _ = simulated(**data)
    report.write_report(fit(X, y, **parameters), X, y, tmp_path / "r.html")
    assert len(Page(tmp_path / "r.html").links) == pictures and (tmp_path / "r.html").stat().st_size < 1e6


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
    lower, upper = model.predict_interval(X).T
    covered = report.plot_calibration(model, X, y, ax=axes[3]).lines[0].get_ydata()
    assert np.mean(covered) == pytest.approx(100 * np.mean((lower <= y) & (y <= upper)))
    normal, observed = report.plot_residuals(model, X, y, ax=axes[4]).lines[1].get_data()
    assert np.abs(observed - normal)[np.abs(normal) < 2].max() < 0.15
