"""After any stream, a model agrees with one fit to all its rows, or else says why not."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import streams

from daskivm import IndexVolatilityRegressor, load
from daskivm.errors import DataWarning

from support import fit

pytestmark = pytest.mark.filterwarnings("ignore:.*(outside the range|unseen level)")


def noise(n, seed, std=1.0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    return X, (X.a + std * rng.normal(size=n)).to_numpy()


def updated(model, X, y, size):
    for start in range(0, len(y), size):
        model.partial_fit(X[start : start + size], y[start : start + size])
    return model


def said(model):
    return " ".join(model.cautions_)


@pytest.mark.parametrize("seed", range(0, 20, 2))
def test_the_promise_holds_on_random_streams(seed):
    stream = streams.draw(np.random.default_rng(seed), most_batches=4)
    model, cautions, whole = streams.run(stream)
    faults = streams.disagreements(model, whole, stream.X.iloc[stream.test], stream.y[stream.test])
    assert (cautions or not faults) if stream.change else not (cautions or faults)


@pytest.mark.parametrize("stds", [(1, 1.3), (1.3, 1)])
@pytest.mark.parametrize("rows", [(3000, 3000), (4500, 1500)])
def test_the_deviation_is_that_of_all_the_rows_in_either_order(stds, rows):
    first, second = (noise(n, seed, std) for seed, (n, std) in enumerate(zip(rows, stds, strict=True)))
    model = fit(*first).partial_fit(*second)
    expected = np.sqrt(np.average(np.square(stds), weights=rows))
    assert model.predict_std(first[0]).mean() == pytest.approx(expected, rel=0.02)


def test_a_batch_of_one_plant_leaves_the_others_among_the_drivers():
    X, y = noise(3600, 0, np.r_[np.tile([1, 2, 4], 1000), np.ones(600)])
    X["plant"] = [*"pqr"] * 1000 + ["p"] * 600
    model = fit(X[:3000], y[:3000]).partial_fit(X[3000:], y[3000:])
    assert model.drivers().std_ratio["plant"] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("size", [10, 100])
def test_a_change_adds_up_over_small_batches_and_its_caution_stays(size):
    model = updated(fit(*noise(2000, 0)), *noise(100, 1, 3), size)
    assert "spread has moved" in said(model.partial_fit(*noise(5000, 2)))
    assert not model.fit(*noise(2000, 3)).cautions_


def test_a_reversed_effect_is_named():
    X, e = noise(4000, 0)
    y = (e - X.a) * np.exp(np.repeat([0.4, -0.4], 2000) * X.b)
    assert "where b is" in said(updated(fit(X[:2000], y[:2000]), X[2000:], y[2000:], 400))


@pytest.mark.parametrize("later", [2.0, "new", 1.0])
def test_a_column_that_wakes_is_named(later):
    X, y = noise(4400, 0, np.r_[np.ones(4200), np.full(200, 3)])
    first = {2.0: 0.0, "new": "old", 1.0: np.nan}[later]
    X["line"] = [first] * 4200 + [later] * 200
    model = IndexVolatilityRegressor(missing="keep").fit(X[:2000], y[:2000])
    assert "where line is" in said(model.partial_fit(X[2000:], y[2000:]))


@pytest.mark.parametrize(("column", "count"), [("y", 1), ("y", 20), ("a", 20)])
def test_a_code_that_first_appears_in_an_update_is_named_and_dropped(column, count):
    X, y = noise(1000, 1)
    later = X.assign(y=y)
    later.loc[: count - 1, column] = -999
    model = fit(*noise(2000, 0)).partial_fit(later.drop(columns="y"), later.y)
    assert f"-999 in {column!r}" in said(model) and model.n_dropped_ == count
    assert model.n_samples_ == 3000 - count
    assert model.predict_std(X).mean() == pytest.approx(1, rel=0.04)


def test_rows_seen_before_are_skipped_or_cautioned():
    X, y = noise(3000, 0)
    model = fit(X[:1000], y[:1000]).partial_fit(X[1000:1010], y[1000:1010])
    for rows in (slice(1000), slice(1000, 1010), slice(None, 1000, 2), slice(999, None, -1)):
        with pytest.warns(DataWarning, match="seen its rows before"):
            model.partial_fit(X[rows], y[rows])
    assert model.n_samples_ == 1010 and not model.cautions_
    assert "taken in twice" in said(model.partial_fit(X[500:], y[500:]))


def test_a_coarse_table_may_repeat_by_chance():
    rng = np.random.default_rng(0)
    X, y = np.tile([[0.0], [1.0]], (1500, 1)), 1.0 * (rng.random(3000) < 0.02)
    model = updated(fit(X[:2600], y[:2600]), X[2600:], y[2600:], 40)
    assert model.n_samples_ == 3000 and "twice" not in said(model)


def test_the_command_reads_only_the_new_files_of_a_growing_folder(daskivm):
    Path("days").mkdir()
    for day in range(3):
        X, y = noise(600, day)
        X.assign(y=y).to_parquet(f"days/{day}.parquet")
        found = daskivm(*(["update", "m.json"] if day else ["fit"]), "days", "--out", "m.json", "--overwrite")
    assert "0.parquet" in found.err and load("m.json").n_samples_ == 1800
    again = daskivm("update", "m.json", "days", "--out", "n.json", "--json")
    assert json.loads(again.out)["n_samples"] == 1800 and not load("n.json").cautions_


@pytest.mark.parametrize("rows", [0, 50])
def test_a_batch_with_nothing_to_learn_is_skipped(rows):
    X, y = noise(1000, 0)
    model = IndexVolatilityRegressor(missing="drop")
    for count in (500, 1000):  # before the first rows, and after them
        with pytest.warns(DataWarning, match="skipped"):
            model.partial_fit(X[:rows], np.full(rows, np.nan))
        assert model.partial_fit(X[count - 500 : count], y[count - 500 : count]).n_samples_ == count


def test_a_batch_of_no_weight_changes_nothing():
    (X, y), (later, e) = noise(3000, 0), noise(3000, 1)
    X["shop"] = later["shop"] = np.tile(list("pqr"), 1000)
    model = IndexVolatilityRegressor().fit(X, y + (X.shop == "p"), np.ones(3000))
    before = model.predict(X, return_std=True)
    model.partial_fit(later, e * np.exp(later.b) + 3 * (later.shop == "q"), np.full(3000, 1e-6))
    assert model.verdict_ == "constant"
    np.testing.assert_allclose(model.predict(X, return_std=True), before, atol=0.02)


def test_the_share_of_zeros_follows_the_rows():
    X, y = noise(6000, 0)
    y = np.exp(y / 3) * (np.random.default_rng(1).random(6000) > np.repeat([0.1, 0.5], [1500, 4500]))
    model = fit(X[:1500], y[:1500]).partial_fit(X[1500:], y[1500:])
    assert model.predict_cdf(X, 0.0).mean() == pytest.approx(np.mean(y == 0), abs=0.02)
    assert "commonest values has moved" in said(model)


def test_a_count_that_passes_its_bound_is_named_and_the_bound_goes():
    X, y = noise(2400, 0)
    y = np.clip(np.round(y), 0, np.repeat([1, 9], [2000, 400]))
    model = fit(X[:2000], y[:2000]).partial_fit(X[2000:], y[2000:])
    assert "took for its bound" in said(model) and model._model.support.high is None


def test_single_rows_of_a_count_are_not_biased():
    X, y = noise(360, 0)[0], np.random.default_rng(1).poisson(1.5, 360)
    first = (X[:200], y[:200])
    one_by_one, at_once = (
        updated(fit(*first), X[200:], y[200:], 1),
        updated(fit(*first), X[200:], y[200:], 160),
    )
    assert one_by_one.predict_cdf(X, 1).mean() == pytest.approx(at_once.predict_cdf(X, 1).mean(), abs=0.03)


def test_more_groups_end_the_caution_of_too_few():
    model = IndexVolatilityRegressor().fit(*noise(800, 0), groups=np.arange(800) % 8)
    assert "only 8 groups" in said(model)
    assert "groups" not in said(model.partial_fit(*noise(2000, 1), groups=np.arange(2000) % 200 + 8))


def test_later_dates_are_no_longer_widened_once_they_are_learnt():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=1200).repeat(3)})
    y = np.cumsum(rng.normal(size=1200)).repeat(3) / 4 + rng.normal(size=3600)
    model = fit(X[:3000], y[:3000])
    [before] = model._model.horizons
    [after] = model.partial_fit(X[3000:], y[3000:])._model.horizons
    assert after.years[-1] - before.years[-1] == pytest.approx(200 / 365.25, abs=0.01)


def test_the_law_of_the_noise_is_mixed_by_the_rows_shares():
    X, rng = noise(8000, 0)[0], np.random.default_rng(1)
    e = np.r_[rng.normal(size=7000), rng.choice([-1, 1], 1000) + rng.normal(size=1000) / 20]
    model = fit(X[:7000], e[:7000]).partial_fit(X[7000:], e[7000:])
    in_the_middle = model.predict_cdf(X[:9], 0.5) - model.predict_cdf(X[:9], -0.5)
    assert in_the_middle.mean() == pytest.approx(np.mean(np.abs(e) < 0.5), abs=0.02)


def test_an_overlap_with_an_earlier_update_is_cautioned_even_if_it_is_small():
    X, y = noise(6000, 0)
    model = fit(X[:1000], y[:1000]).partial_fit(X[1000:4000], y[1000:4000])
    assert "taken in twice" in said(model.partial_fit(X[3880:], y[3880:]))


def test_a_change_among_light_rows_adds_up_as_among_any_others():
    model = IndexVolatilityRegressor().fit(*noise(2000, 0), np.ones(2000))
    X, y = noise(100, 1, 3)
    for rows in np.split(np.arange(100), 10):
        model.partial_fit(X.iloc[rows], y[rows], np.full(10, 0.05))
    assert "spread has moved" in said(model)


def test_a_batch_that_holds_its_own_rows_twice_is_cautioned():
    X, y = noise(3000, 0)
    twice = np.tile(np.arange(2000, 3000), 2)
    assert "taken in twice" in said(fit(X[:2000], y[:2000]).partial_fit(X.iloc[twice], y[twice]))


def test_a_change_along_a_column_that_was_mostly_zero_is_named():
    X, y = noise(5000, 0)
    X["b"] *= (np.arange(5000) % 10 == 0) | (np.arange(5000) >= 4000)
    y = X.a + (y - X.a) * np.where((X.index >= 4000) & (X.b < -1), 0.4, 1)
    assert "where b is between" in said(fit(X[:4000], y[:4000]).partial_fit(X[4000:], y[4000:]))


def test_rows_seen_before_are_known_beside_a_column_of_ids():
    X, y = noise(3000, 0)
    X = X.assign(id=np.arange(3000), shop=np.tile(list("pqr"), 1000))
    assert "taken in twice" in said(fit(X[:2000], y[:2000]).partial_fit(X[1500:], y[1500:]))


def test_a_level_moves_by_the_new_rows_share_though_the_mean_is_far_from_additive():
    X, y = noise(3400, 0, 0.3)
    X["site"] = np.tile(list("pqrs"), 850)
    y = y + 3 * X.b * X.c + X.index % 4 + np.where(X.index < 3000, 0, 0.5) * (X.site == "q")

    def gap(model):
        return np.mean(model.predict(X.assign(site="q")) - model.predict(X.assign(site="r")))

    model = fit(X[:3000], y[:3000])
    before = gap(model)
    assert gap(model.partial_fit(X[3000:], y[3000:])) - before == pytest.approx(0.5 * 400 / 3400, abs=0.02)


def test_zeros_where_none_were_expected_hardly_move_the_other_rows_chances():
    X, y = noise(3300, 0)
    X.loc[3000:, "a"] = 2.6
    y = np.maximum(X.a + (y - noise(3300, 0)[0].a) / 2, 0) * ((X.index < 3000) | (X.index % 5 > 0))
    model = fit(X[:3000], y[:3000]).partial_fit(X[3000:], y[3000:])
    assert model.predict_cdf(X[:3000], 0.0).mean() == pytest.approx(np.mean(y[:3000] == 0), abs=0.04)


def test_a_small_batch_does_not_redraw_the_drivers_of_a_corrected_spread():
    X, y = noise(4600, 0)
    y = X.a + (y - X.a) * np.exp(X.b / 2 + np.abs(X.c) / 2 + np.sin(2 * X.a) / 3)
    model = fit(X[:4000], y[:4000])
    before = model.drivers()
    assert model.index_share_ < 1
    pd.testing.assert_frame_equal(model.partial_fit(X[4000:], y[4000:]).drivers(), before)


def test_rows_that_were_just_learnt_may_lie_near_their_predictions():
    X, y = noise(3000, 0, 0.2)
    shop = np.random.default_rng(1).integers(1000, size=3000)
    X["shop"], y = pd.Categorical(shop), y + np.random.default_rng(2).normal(size=1000)[shop]
    assert "moved" not in said(fit(X[:2200], y[:2200]).partial_fit(X[2200:], y[2200:]))


@pytest.mark.parametrize("seed", range(4))
def test_a_mean_that_moves_leaves_the_quantiles_that_crowd_near_a_bound(seed):
    """Sizes of claims: the mean of so skewed a target moves by more than its whole lower half spans."""
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(3000, 3)), 500 + rng.lognormal(7, 2.2, 3000)
    levels = np.array([0.1, 0.25, 0.5])

    def miss(model):
        return np.abs(np.mean(y[1000:, None] <= model.predict_quantiles(X[1000:], levels), axis=0) - levels)

    at_first = miss(model := fit(X[:500], y[:500]))
    assert np.all(miss(model.partial_fit(X[500:1000], y[500:1000])) < at_first + 0.04)


@pytest.mark.parametrize("seed", range(4))
def test_the_chance_of_zero_in_each_of_two_kinds_of_row_survives_an_update(seed):
    rng = np.random.default_rng(seed)
    kinds, kind = pd.DataFrame({"kind": ["a", "b"]}), rng.integers(0, 2, 1200)
    X, y = kinds.iloc[kind], (rng.random(1200) > np.where(kind, 0.5, 0.05)) * (10 + rng.normal(size=1200))
    model = fit(X[:400], y[:400])
    for start in range(400, 1200, 80):
        model.partial_fit(X[start : start + 80], y[start : start + 80])
        assert model.predict_cdf(kinds, 0.0) == pytest.approx([0.05, 0.5], abs=0.1)
