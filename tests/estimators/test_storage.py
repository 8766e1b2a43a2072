import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from daskivm import SteinIndexEstimator, load
from daskivm.designs import StudentT

from support import ROOT, fit, simulated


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
    expected = json.loads((ROOT / "tests/data/format-1-expected.json").read_text())
    model = load(ROOT / f"tests/data/format-1-{name}.json")
    X = pd.DataFrame(expected["X"], columns=list("abcd"))
    for key, values in expected[name].items():
        found = getattr(model, key)
        np.testing.assert_allclose(found(X) if callable(found) else found, values, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: '{"weights": [1, 2]}', "not a daskivm model"),
        (lambda text: "a,b\n1,2\n", "not a daskivm model"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "newer format"),
        (lambda text: text.replace('"spline"', '"os.system"'), "damaged"),
        (lambda text: text.replace('"noise": {', '"other": {'), "damaged"),
    ],
)
def test_a_bad_file_says_how_it_is_bad(tmp_path, clean, spoil, cause):
    path = tmp_path / "model.json"
    clean.model.save(path)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(ValueError, match=cause):
        load(path)
