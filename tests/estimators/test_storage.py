import json
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from daskivm import SteinIndexEstimator, load
from daskivm.designs import StudentT

from support import ROOT, fit, simulated

DATA = ROOT / "tests/data"


def rows_of(expected):
    return pd.DataFrame(expected["X"], columns=list("abcd"))


def assert_as_saved(model, expected, name):
    for key, values in expected[name].items():
        found = getattr(model, key)
        found = found(rows_of(expected)) if callable(found) else found
        np.testing.assert_allclose(found, values, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("v", "link"), [(1, "g1"), (2, "quadratic"), ("auto", "constant")])
def test_a_saved_model_predicts_exactly_as_before(tmp_path, v, link):
    X, y, _ = simulated(3000, link=link, n_indices=2 if v == 2 else 1)
    X = pd.DataFrame(X, columns=[*"abcdefg", "größe"])
    model = fit(X, y, n_indices=v, missing="drop")
    model.save(tmp_path / "model.json")
    for copy in (load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        for method in ("predict", "predict_std", "predict_interval", "transform"):
            assert np.array_equal(getattr(copy, method)(X), getattr(model, method)(X))
        assert copy.summary() == model.summary() and copy.get_params() == model.get_params()
        assert copy.log_likelihood(X, y) == model.log_likelihood(X, y)


def test_the_published_estimator_saves_with_its_design(tmp_path, clean):
    model = SteinIndexEstimator(design=StudentT(9), tau=np.inf, mean=np.sinh).fit(clean.X, clean.y)
    model.save(tmp_path / "model.json")
    copy = load(tmp_path / "model.json")
    assert np.array_equal(copy.transform(clean.X), model.transform(clean.X))
    assert np.array_equal(copy.moment_, model.moment_) and (copy.design.df, copy.tau) == (9, np.inf)


def test_a_model_with_its_own_regressor_says_how_to_store_it(tmp_path, clean):
    model = fit(clean.X, clean.y, mean=Ridge())
    with pytest.raises(ValueError, match="pickle"):
        model.save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(clean.X), model.predict(clean.X))


@pytest.mark.parametrize("name", ["default", "published"])
def test_files_of_format_1_open_whole(name):
    expected = json.loads((DATA / "format-1-expected.json").read_text())
    model = load(DATA / f"format-1-{name}.json")
    assert_as_saved(model, expected, name)


def test_a_model_of_format_1_has_a_verdict_and_refits_as_it_was_fitted():
    for model in (
        load(DATA / "format-1-default.json"),
        pickle.loads((DATA / "pickles-6e02909.pkl").read_bytes())["index"],
    ):
        assert (model.verdict_, model.cautions_, model.index_share_) == ("varies", [], 1)
        assert (model.mean, model.spread) == ("index", "index") and "Variance index" in model.summary()
        with pytest.raises(ValueError, match="Fit it again"):
            model.drivers()


def test_a_file_and_a_pickle_of_format_2_open_whole():
    expected = json.loads((DATA / "format-2-expected.json").read_text())
    for model in (
        load(DATA / "format-2-default.json"),
        pickle.loads((DATA / "format-2-default.pkl").read_bytes()),
    ):
        assert_as_saved(model, expected, "default")
        drivers = model.drivers().dropna(axis=1)  # it holds no ranges
        assert drivers.to_dict() == expected["drivers"] and "smooth terms and trees" in model.summary()
        with pytest.raises(ValueError, match="Fit it again"):
            model.drivers(beyond_mean=True)


def test_a_file_of_format_2_with_every_encoding_opens_whole():
    """It also has a missing-value code, a bounded y, and quantiles that change with x."""
    expected, model = (
        json.loads((DATA / "format-2-raw-expected.json").read_text()),
        load(DATA / "format-2-raw.json"),
    )
    rows = pd.DataFrame(expected["rows"])
    with pytest.warns(UserWarning, match="unseen level"):
        np.testing.assert_allclose(model.predict_interval(rows), expected["intervals"], rtol=1e-9)
    assert list(model.term_names_) == expected["terms"]
    for call in (lambda: model.coef_table(by="column"), lambda: model.level_table("region")):
        with pytest.raises(ValueError, match=r"format 2.*Fit it again"):
            call()


def test_a_file_and_a_pickle_of_format_3_open_whole():
    """It has every encoding, and a stack with trees for the mean and for the spread."""
    expected = json.loads((DATA / "format-3-expected.json").read_text())
    rows = pd.DataFrame(expected["rows"])
    for model in (load(DATA / "format-3.json"), pickle.loads((DATA / "format-3.pkl").read_bytes())):
        np.testing.assert_allclose(model.predict_interval(rows), expected["intervals"], rtol=1e-9)
        np.testing.assert_allclose(model.transform(rows), expected["indices"], rtol=1e-9)
        np.testing.assert_allclose(model.level_table("shop"), expected["levels"], rtol=1e-9)
        np.testing.assert_allclose(model.coef_table(by="column"), expected["columns"], rtol=1e-9)
        assert model.partial_fit(rows, model.predict(rows)).n_samples_ == 3000 + len(rows)


def test_a_file_and_a_pickle_of_format_4_open_whole():
    """Its mean has slopes by level, and a product of two categories."""
    expected = json.loads((DATA / "format-4-expected.json").read_text())
    rows = pd.DataFrame(expected["rows"])
    for model in (load(DATA / "format-4.json"), pickle.loads((DATA / "format-4.pkl").read_bytes())):
        np.testing.assert_allclose(model.predict_interval(rows), expected["intervals"], rtol=1e-9)
        np.testing.assert_allclose(model.level_table("shop"), expected["levels"], rtol=1e-9)
        assert model.partial_fit(rows, model.predict(rows)).n_samples_ == 1500 + len(rows)


def test_a_file_of_format_4_widens_a_far_value_a_new_level_and_a_gap_as_it_did():
    expected = json.loads((DATA / "format-4-unfamiliar-expected.json").read_text())
    with pytest.warns(UserWarning, match="unseen level|well outside"):
        intervals = load(DATA / "format-4-unfamiliar.json").predict_interval(pd.DataFrame(expected["rows"]))
    np.testing.assert_allclose(intervals, expected["intervals"], rtol=1e-9)


def test_an_updated_file_of_format_4_keeps_its_cautions_and_its_sums():
    expected = json.loads((DATA / "format-4-updated-expected.json").read_text())
    rows, model = pd.DataFrame(expected["rows"]), load(DATA / "format-4-updated.json")
    np.testing.assert_allclose(model.explain(rows), pd.DataFrame(expected["factors"]), rtol=1e-6)
    model.partial_fit(rows, np.add(expected["y"], 0.01))
    assert model.cautions_[: len(expected["cautions"])] == expected["cautions"]
    assert model._memory.later.plain[0, 0] == pytest.approx(230)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda mean: mean["terms"].pop(),
        lambda mean: mean["trees"]["forests"][4]["splits"]["values"].__setitem__(1, 99),
        lambda mean: mean["trees"]["forests"][0]["splits"]["values"].__setitem__(0, 10**6),
        lambda mean: mean["trees"]["forests"].clear(),
    ],
)
def test_a_damaged_correction_is_refused(tmp_path, spoil):
    document = json.loads((DATA / "format-2-default.json").read_text())
    spoil(document["fitted"]["model"]["functions"]["flexible_mean"])
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path / "model.json")


@pytest.mark.parametrize("name", ["index", "two indices", "constant", "regressor", "published"])
def test_pickles_of_private_classes_open_whole_and_pickle_again(name):
    expected = json.loads((DATA / "pickles-6e02909-expected.json").read_text())
    model = pickle.loads((DATA / "pickles-6e02909.pkl").read_bytes())[name]
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert_as_saved(copy, expected, name)
        assert isinstance(copy.transform(rows_of(expected)), pd.DataFrame) == (name == "regressor")


def test_an_old_pickle_opens_in_a_fresh_process_and_keeps_its_arguments(clean):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['regressor'].summary())"
    content = (DATA / "pickles-6e02909.pkl").read_bytes()
    done = subprocess.run([sys.executable, "-c", script], input=content, capture_output=True, cwd=DATA.parent)
    assert b"LeastSquares predicts" in done.stdout
    models = pickle.loads(content)
    assert models["published"].mean is np.sinh and models["published"].design.df == 9
    assert models["unfitted"].fit(clean.X, clean.y).n_indices_ == 2


@pytest.mark.parametrize("mean", ["index", Ridge()])
def test_a_pickle_names_no_private_class(clean, mean):
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(fit(clean.X, clean.y, mean=mean)))}
    assert {word for word in words if str(word).startswith("daskivm")} == {"daskivm.estimators.regressor"}


def test_a_pickle_of_a_later_release_says_so(clean):
    with pytest.raises(ValueError, match="newer format"):
        type(clean.model)().__setstate__(clean.model.__getstate__() | {"format_version": 99})


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: '{"weights": [1, 2]}', "not a daskivm model"),
        (lambda text: "a,b\n1,2\n", "not a daskivm model"),
        (lambda text: text.replace('"format_version": 4', '"format_version": 5'), "newer format"),
        (lambda text: text.replace('"spline"', '"os.system"'), "damaged"),
        (lambda text: text.replace('"calibration": {', '"other": {'), "damaged"),
    ],
)
def test_a_bad_file_says_how_it_is_bad(tmp_path, clean, spoil, cause):
    path = tmp_path / "model.json"
    clean.model.save(path)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(ValueError, match=cause):
        load(path)


def test_a_file_loads_after_a_tool_has_spelt_its_whole_numbers_without_a_point(tmp_path):
    def as_javascript(number):
        return int(float(number)) if float(number).is_integer() else float(number)

    X, y, _ = simulated()
    model, path = fit(np.round(X), np.maximum(y, 0)), tmp_path / "m.json"
    model.save(path)
    path.write_text(json.dumps(json.loads(path.read_text(), parse_float=as_javascript), indent=2))
    np.testing.assert_array_equal(load(path).predict_interval(X), model.predict_interval(X))
    assert load(path).partial_fit(np.round(X), np.maximum(y + 0.01, 0)).n_samples_ == 2 * len(y)


def test_saving_over_a_private_file_keeps_it_private(tmp_path, clean):
    (path := tmp_path / "m.json").touch(0o600)
    clean.model.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("categorical", [{0, 1}, range(2)])
def test_any_collection_of_categories_is_saved_as_a_list(tmp_path, categorical):
    X, y, _ = simulated()
    fit(np.round(X), y, categorical=categorical).save(tmp_path / "m.json")
    assert load(tmp_path / "m.json").categorical == [0, 1]
