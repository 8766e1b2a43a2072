import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

from daskivm import load
from daskivm.spelling import spelled
from daskivm.summary.facts import describe
from daskivm.summary.sections import Summary
from daskivm.summary.wording import summary_sections

from support import ROOT, fit, simulated

EFFECT = r"([\d.]+) \(.+\) times as large where {} is (.+) as where it is (.+)"


def table(log_std, n=12_000, **columns):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"size": rng.normal(10, 2, n), "other": rng.normal(size=n)})
    X = X.assign(**{name: make(X, rng) for name, make in columns.items()})
    return X, (X.other + np.exp(log_std(X)) * rng.normal(size=n)).rename("price")


def unwrapped(model):
    return Summary.of(summary_sections(describe(model)), width=1000)


def effect(model, subject):
    ratio, loud, quiet = re.search(EFFECT.format(subject), unwrapped(model)).groups()
    return float(ratio), loud, quiet


def test_it_opens_with_the_target_the_verdict_and_the_effects_and_survives_saving(tmp_path):
    X, y = table(lambda X: 2 - X["size"] / 5)
    y[:20] = -9999
    model = fit(X, y)
    text = model.summary(details=True)
    assert text.startswith("The spread of price varies")
    order = ["What drives it", "Caution:", "How well it fits", "not regression slopes", "Variance index"]
    assert sorted(order, key=text.index) == order
    truth = np.exp(0.8 * ndtri(0.9)), 10 + 2 * ndtri(0.1), 10 + 2 * ndtri(0.9)
    assert list(map(float, effect(model, "size"))) == pytest.approx(truth, rel=0.05)
    model.save(tmp_path / "m.json")
    assert load(tmp_path / "m.json").summary(details=True) == text == pickle.loads(pickle.dumps(text))


def test_the_quality_is_that_of_the_scores(clean):
    model, text = clean.model, clean.model.summary()
    # It is given for new rows. By Mallows's Cp, 20 parameters flatter the fitted ones by 40 / n of the rest.
    in_sample, printed = model.score(clean.X, clean.y), float(re.search(r"explains (\S+)% ", text)[1]) / 100
    assert 0 < in_sample - printed < 40 / len(clean.y) * (1 - in_sample)
    residual = clean.y - model.predict(clean.X)
    constant = -np.log(2 * np.pi * np.e * np.mean(residual**2)) / 2
    gain = float(re.search(r"gains (\S+) in", text)[1])
    assert gain == pytest.approx(model.log_likelihood(clean.X, clean.y) - constant, abs=0.01)


def test_a_u_shape_is_told_from_its_bottom():
    model = fit(*table(lambda X: (X["size"] - 10) ** 2 / 16))
    ratio, _, quiet = effect(model, "size")
    assert model.drivers().std_ratio["size"] == pytest.approx(1, abs=0.07)
    assert model.drivers().abs_ratio["size"] == pytest.approx(ratio, rel=0.02)
    assert "falls, then rises" in model.summary() and "it is U-shaped" in model.summary()
    assert ratio == pytest.approx(np.exp(ndtri(0.9) ** 2 / 4), rel=0.1) and abs(float(quiet) - 10) < 0.6


def test_levels_dates_and_gaps_are_named_as_the_user_knows_them():
    X, y = table(
        lambda X: 0.7 * (X.shop == "north") + 0.5 * (X.day.dt.day_of_week == 5) + 0.6 * X.stock.isna(),
        shop=lambda X, rng: rng.choice(["north", "south"], len(X)),
        day=lambda X, rng: pd.to_datetime(rng.integers(19_000, 19_700, len(X)), unit="D"),
        stock=lambda X, rng: np.where(rng.random(len(X)) < 0.2, np.nan, rng.normal(size=len(X))),
    )
    model = fit(X, y, missing="keep")
    for subject, log_ratio, loud in (
        ("shop", 0.7, "north"),
        ("the weekday", 0.5, "Sat"),
        ("stock", 0.6, "missing"),
    ):
        assert effect(model, subject)[:2] == (pytest.approx(np.exp(log_ratio), rel=0.1), loud)


def test_columns_that_repeat_each_other_move_together():
    """Apart, either would swing the spread 50 times as far as it ever goes between real rows."""
    X, y = table(
        lambda X: (X["size"] - 10) / 5 + 2 * (X.twin - X["size"]),
        twin=lambda X, rng: X["size"] + rng.normal(size=len(X)) / 10,
        third=lambda X, rng: rng.normal(size=len(X)),
    )
    model = fit(X, y * np.exp(X.third / 4))
    drivers = model.drivers()
    assert "twin (with size)" in model.summary() and drivers.importance["third"] > 0.1
    np.testing.assert_allclose(drivers.std_ratio[["size", "twin"]], np.exp(0.8 * ndtri(0.9)), rtol=0.2)


def test_no_evidence_is_not_worded_as_no_change():
    text = fit(*table(lambda X: 0.0, n=2000)).summary()
    assert text.startswith("No clear evidence that the spread of price") and "not ruled out" in text
    assert not re.search("does not vary|is constant", text)


def test_a_notebook_gets_tables_in_which_names_stay_text(clean):
    names = [f"<i>{name}\x1b[31m" for name in clean.names]
    summary = fit(pd.DataFrame(clean.X, columns=names), clean.y).summary(details=True)
    html = summary._repr_html_()
    assert isinstance(summary, str) and "\x1b" not in summary
    assert (
        html.count("<table>") == summary.count("   s.e.\n") + summary.count("   importance   ") > 2
        and "<i>" not in html
        and "&lt;i&gt;" in html
    )


@pytest.mark.parametrize("which", ["variance", "mean"])
def test_the_table_of_coefficients_holds_the_fitted_attributes(clean, which):
    found = clean.model.coef_table(which)
    index, errors = (getattr(clean.model, f"{which}_index_{end}").ravel() for end in ("", "se_"))
    used = [int(name[1:]) for name in found.index]
    assert list(found) == ["coefficient", "se", "lower", "upper", "standardised", "standardised_se"]
    assert sorted(used) == list(np.flatnonzero(index)) and found.standardised.abs().is_monotonic_decreasing
    expected = index[used, None] * [1, 0, 1, 1] + errors[used, None] * [0, 1, ndtri(0.025), ndtri(0.975)]
    np.testing.assert_allclose(found.iloc[:, :4], expected)


def test_tables_of_a_second_index_of_none_and_of_an_old_file():
    X, y, _ = simulated(6000, link="quadratic", n_indices=2)
    model = fit(X, y, n_indices=2)
    assert model.coef_table(number=1).coefficient.iloc[0] in model.variance_index_[:, 1]
    for wrong, cause in (({"number": 2}, "number"), ({"which": "spread"}, "which")):
        with pytest.raises(ValueError, match=cause):
            model.coef_table(**wrong)
    assert fit(*simulated(link="constant")[:2], n_indices="auto").coef_table().shape == (0, 6)
    assert (load(ROOT / "tests/data/format-1-default.json").coef_table().se != 0).all()


@pytest.mark.parametrize(
    ("value", "span", "text"),
    [
        (12.94, None, "12.9"),
        (2013, 4, "2013"),
        (2013.25, 0.5, "2013.25"),
        (1234567.8, None, "1,234,568"),
        (-1e-9, 2, "0"),
        (1.5e-7, None, "1.5e-07"),
        (1.0002e-7, 2e-11, "1.0002e-07"),
    ],
)
def test_numbers_are_spelled_to_the_digits_that_matter(value, span, text):
    assert spelled(value, span) == text
