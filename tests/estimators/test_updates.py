"""partial_fit and `daskivm update`, against one fit to all the rows."""

import json
import pickle
import warnings
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm
from sklearn.linear_model import Ridge

from daskivm import IndexVolatilityRegressor, load
from daskivm.model.records import to_record

from support import ROOT, CountingStore, fit, simulated, write_group

pytestmark = pytest.mark.filterwarnings("ignore:Some rows hold an unseen level")


def streamed(X, y, sizes, model=None, **beside):
    model, ends = model or IndexVolatilityRegressor(), np.cumsum(sizes)
    for start, stop in zip(ends - sizes, ends, strict=True):
        model.partial_fit(X[start:stop], y[start:stop], **{k: v[start:stop] for k, v in beside.items()})
    return model


def assert_near(model, whole, distance=1.0, errors=0.2):
    for name in ("variance_index_", "mean_index_"):
        (found, its_se), (expected, se) = (
            [getattr(one, name + end).ravel() for end in ("", "se_")] for one in (model, whole)
        )
        used = expected != 0
        assert np.abs((found * np.sign(found @ expected) - expected)[used] / se[used]).max() < distance
        np.testing.assert_allclose(its_se[used], se[used], rtol=errors)


def table(n, seed=0, slopes=(0.3, -0.2, 0.0)):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6))
    return X, X[:, 0] + X[:, 1] / 2 + np.exp(X[:, 2:5] @ slopes) * rng.normal(size=n)


@pytest.mark.parametrize("link", ["quadratic", "exponential"])
def test_twenty_batches_through_files_give_the_whole_fit_in_a_state_that_does_not_grow(link, tmp_path):
    X, y, _ = simulated(40_000, 12, link=link)
    model, path, sizes = IndexVolatilityRegressor(), tmp_path / "m.json", []
    for rows in np.split(np.arange(len(y)), 20):
        model.partial_fit(X[rows], y[rows]).save(path)
        model, sizes = load(path), [*sizes, path.stat().st_size]
        assert not model.cautions_
    whole = fit(X, y)
    assert_near(model, whole)
    assert model.n_samples_ == len(y) and max(sizes) < 1.3 * sizes[1]
    assert model.log_likelihood(X, y) > whole.log_likelihood(X, y) - 0.004
    assert pd.Series(y).between(*model.predict_interval(X).T).mean() == pytest.approx(0.9, abs=0.006)
    assert model._findings.r_squared == pytest.approx(whole._findings.r_squared, abs=0.005)
    np.testing.assert_allclose(
        model.drivers().abs_ratio.sort_index(), whole.drivers().abs_ratio.sort_index(), rtol=0.12
    )


@pytest.mark.parametrize("sizes", [[300, 20_000], [2000, *[1] * 30, *[10] * 30]])
def test_batches_may_be_of_any_size(sizes):
    X, y = table(sum(sizes))
    model = streamed(X, y, sizes)
    assert_near(model, fit(X, y))
    assert model.predict_std(X) == pytest.approx(fit(X, y).predict_std(X), rel=0.35)


def claims(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(9000, 4))
    return X, rng.gamma(2 * rng.poisson(0.08 * np.exp(X[:, 0] / 2)), np.exp(0.4 * X[:, 1]))


@pytest.mark.parametrize("seed", [4, 14, 24])
def test_a_single_row_cannot_drop_a_column(seed):
    X, y = claims(seed)
    model = streamed(X, y, [700, 700])
    in_use = model.variance_index_ != 0
    assert np.all(model.partial_fit(X[1400:1401], y[1400:1401]).variance_index_[in_use])


def test_a_single_row_cannot_throw_a_shaky_model_off():
    """Claims, from too few rows to show their spread at first."""
    gains = []
    for X, y in map(claims, range(4)):
        model, new = streamed(X, y, [700]), (X[5000:], y[5000:])
        scores = [model.log_likelihood(*new)]
        for rows in np.split(np.arange(700, 2104), [700, 701, 704]):
            scores.append(model.partial_fit(X[rows], y[rows]).log_likelihood(*new))
        assert np.ptp(scores[1:4]) < 0.01
        gains.append(scores[-1] - scores[0])
    assert np.mean(gains) > 0.1


@pytest.mark.parametrize("seed", [29, 44, 138])
def test_an_idle_rare_level_in_the_mean_does_not_throw_an_update_off(seed):
    """Its effects are tiny, so the mean magnifies any move of theirs."""
    rng, n = np.random.default_rng(seed), 2000
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=list("ab"))
    X["kind"] = np.where(rng.random(n) < 0.004, "odd", "usual")
    mean = X.a + np.sin(3 * X.b)
    model = streamed(X, mean + rng.normal(size=n) / 2, [1000, 1000])
    assert np.std(model.predict(X) - mean) < 0.15


def test_an_unrefined_fit_is_updated_when_a_column_is_tried_and_left_out():
    rng = np.random.default_rng(11)
    X = rng.normal(size=(2000, 30))
    y = X[:, 0] + np.exp(0.3 * X[:, 2]) * rng.normal(size=2000)
    model = streamed(X, y, [400, 200], IndexVolatilityRegressor(refine=False))
    assert model.drivers().index[0] == "x2" and np.isfinite(model.variance_index_se_).all()


def test_a_faint_column_enters_later():
    X, y = table(60_000, slopes=(0.3, -0.2, 0.025))
    model = streamed(X, y, [1500])
    assert model.variance_index_[4, 0] == 0
    assert_near(streamed(X[1500:], y[1500:], [1500] * 39, model), fit(X, y))
    assert "x4" in model.drivers().index


@pytest.mark.parametrize("shape", [lambda a: 0.03 * a, lambda a: 0.025 * a**2])
def test_a_faint_spread_is_found_later(shape):
    X, y = table(40_000, slopes=(0, 0, 0))
    y += (y - X[:, 0] - X[:, 1] / 2) * np.expm1(shape(X[:, 3]))
    model = streamed(X, y, [1000])
    assert model.verdict_ == "constant"
    streamed(X[1000:], y[1000:], [1000] * 39, model)
    assert (
        model.verdict_ == "varies"
        and model.heteroscedasticity_pvalue_ < 1e-6
        and list(model.drivers().index) == ["x3"]
    )
    assert np.std(np.log(model.predict_std(X)) - shape(X[:, 3])) < 0.6 * np.std(shape(X[:, 3]))


def test_a_constant_spread_stays_constant_and_a_false_finding_fades():
    X, y = table(30_000, slopes=(0, 0, 0))
    model = streamed(X, y, [600] * 50)
    assert model.verdict_ == "constant" and not model.cautions_ and model.drivers().empty
    lucky = fit(*table(600, seed=1, slopes=(0.16, 0, 0)))
    assert lucky.verdict_ == "varies"
    streamed(X, y, [15_000] * 2, lucky)
    assert (
        lucky.verdict_ == "constant"
        and lucky.drivers().empty
        and lucky.predict_std(X[:5]) == pytest.approx(1, abs=0.03)
    )


@pytest.mark.parametrize(("factor", "cautioned"), [(1.0, False), (1.3, True), (0.7, True)])
def test_a_changed_spread_gets_a_caution(factor, cautioned):
    model, (X, y) = fit(*table(5000)), table(2000, seed=1)
    mean = X[:, 0] + X[:, 1] / 2
    model.partial_fit(X, mean + factor * (y - mean))
    assert any("spread has moved" in caution for caution in model.cautions_) == cautioned


def test_a_model_that_has_outgrown_its_first_fit_says_so():
    model = streamed(*table(25_200), [200, 25_000])
    assert "only 200 of these 25,200 rows" in model.cautions_[-1]


@pytest.mark.parametrize(("rows", "cautioned"), [(1000, False), (2500, True)])
def test_a_small_fit_whose_shape_sets_the_spread_says_so_once_its_rows_have_doubled(rows, cautioned):
    X, y = table(1500 + rows)
    y = np.maximum(y, 0)
    model = fit(X[:1500], y[:1500]).partial_fit(X[1500:-1], y[1500:-1]).partial_fit(X[-1:], y[-1:])
    assert ("had only 1,500" in " ".join(model.cautions_)) == cautioned


def stores(n, seed, count):
    rng, (level, loudness) = (
        np.random.default_rng(seed),
        np.random.default_rng(9).normal(size=(2, 80)) * [[1], [0.3]],
    )
    store, X = rng.integers(0, count, n), pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    y = X.a + level[store] + np.exp(loudness[store] + X.b / 4) * rng.normal(size=n)
    return X.assign(store=[f"s{k}" for k in store]), y, level, loudness


@pytest.mark.parametrize("lazy", [False, True])
def test_levels_are_updated_and_new_ones_learnt(lazy, tmp_path, small_sample):
    model = fit(*stores(2500, 0, 40)[:2])
    terms, before = list(model.term_names_), model.level_table("store")
    for seed in range(1, 5):
        X, y, level, loudness = stores(6000, seed, 80)
        model.partial_fit(*((dd.from_pandas(one, npartitions=3) for one in (X, y)) if lazy else (X, y))).save(
            tmp_path / "m.json"
        )
        model = load(tmp_path / "m.json")
    found = model.level_table("store").loc[[f"s{k}" for k in range(80)]]
    assert found.rows.sum() == 26_500 and list(model.term_names_) == terms
    assert np.std(found.mean_effect - level) < 0.09 and np.std(np.log(found.std_ratio) - loudness) < 0.06
    assert (found.upper / found.lower)[before.index].lt(before.upper / before.lower).all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        X, y, *_ = stores(8000, 5, 80)
        assert y.between(*model.predict_interval(X).T).mean() == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize(("mean", "gain"), [("auto", 0.01), (Ridge(), -0.01)])
def test_a_corrected_model_gains_and_one_with_a_fixed_regressor_loses_nothing(mean, gain):
    def rough(n, seed):
        X, y, *_ = stores(n, seed, 40 + 10 * seed)
        return X, y + 3 * (X.a * X.b > 0.3)

    model, new = IndexVolatilityRegressor(mean=mean).fit(*rough(3000, 0)), rough(10_000, 2)
    before = model.log_likelihood(*new)
    for seed in (3, 4):
        model = pickle.loads(pickle.dumps(model.partial_fit(*rough(5000, seed))))
    assert model.log_likelihood(*new) > before + gain
    assert new[1].between(*model.predict_interval(new[0]).T).mean() == pytest.approx(0.9, abs=0.02)


def test_weights_keep_their_scale():
    X, y = table(16_000)
    weight = np.repeat([50, 200, 20, 50], 4000) * np.random.default_rng(1).uniform(0.5, 1.5, len(y))
    model = streamed(X, y, [4000] * 4, sample_weight=weight)
    assert_near(model, IndexVolatilityRegressor().fit(X, y, weight), distance=0.5)
    with pytest.warns(UserWarning, match="fitted with weights"):
        model.partial_fit(X[:10], y[:10])


def test_groups_carry_over_and_cannot_be_dropped():
    (X, y), rng = table(24_000), np.random.default_rng(1)
    groups = rng.integers(0, 150, len(y))
    X[:, 1] = rng.normal(size=150)[groups]
    y = (
        X[:, 0]
        + X[:, 1]
        + np.exp(X[:, 2] / 3 - X[:, 3] / 4) * (rng.normal(size=len(y)) + rng.normal(size=150)[groups] / 2)
    )
    settings = {"mean": "index", "spread": "index"}
    model = streamed(X, y, [3000] * 8, IndexVolatilityRegressor(**settings), groups=groups)
    assert_near(model, IndexVolatilityRegressor(**settings).fit(X, y, groups=groups), errors=0.25)
    assert model.mean_index_se_[1] > 2.5 * fit(X, y, serial=False, **settings).mean_index_se_[1]
    with pytest.raises(ValueError, match="fitted with groups"):
        model.partial_fit(X, y)
    with pytest.raises(ValueError, match="without groups"):
        fit(X[:500], y[:500]).partial_fit(X, y, groups=groups)


def test_rows_in_time_order_keep_their_wider_errors():
    series = lfilter([np.sqrt(0.19)], [1, -0.9], np.random.default_rng(0).normal(size=(32_000, 5)), axis=0)
    X, y = (
        series[:, :4],
        series[:, 0] + series[:, 1] + np.exp(series[:, 2] / 3 - series[:, 3] / 4) * series[:, 4],
    )
    settings = {"serial": True, "mean": "index", "spread": "index"}
    assert_near(
        streamed(X, y, [8000] + [3000] * 8, IndexVolatilityRegressor(**settings)),
        fit(X, y, **settings),
        errors=0.3,
    )


def test_tall_fits_and_lazy_batches_read_only_the_new_rows(tmp_path, small_sample):
    X, y = table(40_000)
    write_group(tmp_path / "new.zarr", X[20_000:], y[20_000:], chunks=(2000, 6))
    counting = CountingStore(tmp_path / "new.zarr")
    assert_near(fit(X[:20_000], y[:20_000]).partial_fit(*counting.arrays()), fit(X, y))
    assert set(counting.reads.values()) == {2}


@pytest.mark.parametrize(
    ("data", "parameters"),
    [
        ({"d": 700}, {}),
        ({"n_indices": 2, "link": "quadratic"}, {"n_indices": 2}),
        ({}, {"n_indices": 2}),
        ({}, {"refine": False}),
    ],
)
def test_wide_data_and_several_indices_can_be_updated(data, parameters):
    X, y, _ = simulated(6000, **data)
    model = fit(X[:2000], y[:2000], **parameters)
    shape, before = model.variance_index_.shape, model.log_likelihood(X, y)
    streamed(X[2000:], y[2000:], [2000] * 2, model)
    assert model.variance_index_.shape == shape and model.log_likelihood(X, y) > before


def test_a_failed_update_leaves_the_model_as_it_was(monkeypatch):
    X, y, *_ = stores(2000, 0, 40)
    model = fit(X, y)
    before = pickle.dumps(to_record(model._state()))
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(X, y.mask(y > 2))
    with pytest.raises(ValueError, match="feature names"):
        model.partial_fit(X.drop(columns="b"), y)
    monkeypatch.setattr("daskivm.stages.adaptive.updating.driver.updated_findings", None)
    with pytest.raises(TypeError):
        model.partial_fit(*stores(2000, 1, 80)[:2])
    assert pickle.dumps(to_record(model._state())) == before


@pytest.mark.parametrize("name", ["format-1-default.json", "format-2-default.json"])
def test_an_older_model_is_refused(name, clean):
    with pytest.raises(ValueError, match=r"format 1 or 2.*Fit it again"):
        load(ROOT / "tests/data" / name).partial_fit(clean.X, clean.y)


def test_the_command_updates_in_place_as_the_library_does(daskivm):
    old, new = (
        X.assign(sales=y, day=f"2024-0{k + 1}-10")
        for k in (0, 1)
        for X, y, *_ in [stores(3000, k, 40 + 20 * k)]
    )
    old["day"] = pd.date_range("2024-01-01", periods=60).astype(str).repeat(50)
    old.to_csv("old.csv", index=False)
    new.assign(day="2024-03-10").to_csv("new.csv", index=False)
    daskivm("fit", "old.csv", "--target", "sales", "--out", "m.json")
    new = pd.read_csv("new.csv")
    expected = load("m.json").partial_fit(new.drop(columns="sales"), new.sales)
    assert "--overwrite" in daskivm("update", "m.json", "new.csv", "--out", "m.json").err
    assert (
        json.loads(daskivm("update", "m.json", "new.csv", "--out", "m.json", "--overwrite", "--json").out)[
            "n_samples"
        ]
        == 6000
    )
    X, model = new.drop(columns="sales"), load("m.json")
    np.testing.assert_allclose(model.predict_interval(X), expected.predict_interval(X), atol=1e-8)
    assert model.level_table("day month").rows["Mar"] == 3000


def test_a_few_far_rows_raise_the_deviation_but_not_the_middle_quantiles():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(4000, 3)), rng.normal(size=4000)
    noise[2000::100] *= 12
    y = X[:, 0] + np.exp(X[:, 1] / 3) * noise
    model = IndexVolatilityRegressor().fit(X[:2000], y[:2000])
    before = np.diff(model.predict_interval(X, 0.5)).mean(), model.predict_std(X).mean()
    model.partial_fit(X[2000:], y[2000:])
    assert np.diff(model.predict_interval(X, 0.5)).mean() == pytest.approx(before[0], rel=0.04)
    assert model.predict_std(X).mean() > 1.12 * before[1]


@pytest.mark.parametrize("seed", [0, 1])
def test_levels_that_act_only_through_their_pairs_do_not_spoil_the_mean(seed):
    means = np.random.default_rng(5).normal(size=(6, 6))

    def cells(n, seed):
        rng = np.random.default_rng(seed)
        (a, b, _), labels = rng.integers(6, size=(3, n)), np.array(list("pqrstu"))
        X = pd.DataFrame({"a": labels[a], "b": labels[b], "x": rng.normal(size=n)})
        return X, means[a, b] + rng.normal(size=n) / 5

    model, new = fit(*cells(600, seed)), cells(2000, 99)
    before = model.score(*new)
    assert model.partial_fit(*cells(300, seed + 10)).score(*new) > before


def capped(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    return X, np.clip(X[:, 0] + rng.normal(size=n), -1, 1)


def assert_knows_the_capped_law(model):
    X, y = capped(4000, 99)
    assert np.abs(model.predict_cdf(X, 0 * y) - norm.cdf(-X[:, 0])).mean() < 0.05


def test_atoms_that_were_placed_by_a_bound_stay_right_when_rows_pass_it(tmp_path):
    X, y = capped(20, 10)
    y[:2] = -1.1, 1.1
    fit(*capped(2000, 1)).partial_fit(X, y).save(tmp_path / "m.json")
    assert_knows_the_capped_law(load(tmp_path / "m.json"))


def test_atoms_that_no_longer_suit_the_model_get_their_chances_back(monkeypatch):
    def spoilt(noise, factor, shift):
        return replace(noise, hazards=replace(noise.hazards, constants=noise.hazards.constants + 3))

    monkeypatch.setattr("daskivm.model.distribution.Noise.scaled", spoilt)
    assert_knows_the_capped_law(fit(*capped(2000, 1)).partial_fit(*capped(600, 10)))


def test_a_step_that_worsens_the_new_rows_is_refused(monkeypatch):
    """A wrong score stands for old sums that no longer describe the old rows."""
    model = fit(*table(3000))
    known, new = model._memory.mean, table(3000, 2)
    fisher = known.sums.fisher
    pull = fisher.information[:, : len(model._model.functions.mean_index.coefficients)].sum(axis=1)
    sums = replace(known.sums, fisher=replace(fisher, score=fisher.score + pull / 2))
    monkeypatch.setattr(model, "_memory", replace(model._memory, mean=replace(known, sums=sums)))
    before = model.score(*new)
    assert model.partial_fit(*table(150, 1)).score(*new) > before - 0.1  # the full step would lose 0.25


def test_steps_that_do_not_suit_a_coarse_targets_fixed_shape_are_not_taken():
    """An age, from a school grade and an answer that nearly fixes whether one is over sixteen."""

    def pupils(n, seed):
        rng = np.random.default_rng(seed)
        grade, smokes = rng.integers(9, 13, n), rng.integers(2, size=n)
        age = np.clip(grade + 5 + rng.binomial(2, 0.3 + 0.1 * smokes), 14, 18)
        return np.column_stack([grade, smokes, (age >= 16) & (rng.random(n) < 0.8)]), age

    def loss(model, X, y):
        levels = np.linspace(0.02, 0.98, 25)
        errors = y[:, None] - model.predict_quantiles(X, levels)
        return np.mean(errors * (levels - (errors < 0)))

    for seed in range(3):
        model, new = fit(*pupils(6000, seed)), pupils(5000, 99)
        before = loss(model, *new)
        for number, rows in enumerate((300, 500, 300, 3), 1):
            assert loss(model.partial_fit(*pupils(rows, 10 * number + seed)), *new) < 1.03 * before


def test_many_batches_too_small_to_move_a_corrected_spreads_indices_say_so():
    X, y = table(3300, slopes=(0.5, 0, 0))
    y += (y - X[:, 0] - X[:, 1] / 2) * np.expm1(np.abs(X[:, 5]) / 3)
    model = streamed(X, y, [2000, *[90] * 8])
    assert 0.7 < model.index_share_ < 1 and not model.cautions_
    assert "had only 2,000" in " ".join(streamed(X[2720:], y[2720:], [90] * 6, model).cautions_)
