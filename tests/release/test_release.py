"""What each release offered still works.

Commit dba595a wrote v0_1/, in format 1, commit 3392dda wrote v0_2/, in format 2, and commit 75c74fc
wrote v0_3/, in format 3. Never write those files again.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from release_surface import surface
from sklearn.base import clone

import pymc_skewt as st

FOLDER = Path(__file__).parent / "v0_1"
SCORES = json.loads((FOLDER / "scores.json").read_text())
LATER = [Path(__file__).parent / name for name in ("v0_2", "v0_3")]
# What each saved fit of those releases answered, by the path of its files less their suffix.
ANSWERS = {
    folder / name: answers
    for folder in LATER
    for name, answers in json.loads((folder / "answers.json").read_text()).items()
}
CLASSES = {
    "mixture": st.SkewTMixture,
    "auto": st.AutoSkewTMixture,
    "classifier": st.SkewTClassifier,
}
# Defaults that may differ from the released ones, because those gave wrong answers. A cap of 20
# components silently merged the clusters of a table that has more.
CORRECTED_DEFAULTS = {("AutoSkewTMixture", "max_components"): "None"}
X = st.datasets.load_ais()[["BMI", "Bfat"]]


@pytest.mark.parametrize("folder", [FOLDER, *LATER], ids=lambda folder: folder.name)
def test_every_released_call_keeps_its_parameters_and_defaults(folder):
    today = surface()
    for name, released in json.loads((folder / "signatures.json").read_text()).items():
        current = {parameter: (kind, default) for parameter, kind, default in today[name]}
        for position, (parameter, kind, default) in enumerate(released):
            new_kind, new_default = current.pop(parameter)
            assert new_kind == kind, (name, parameter)
            if new_default != CORRECTED_DEFAULTS.get((name, parameter), ...):
                assert default in (None, new_default), (name, parameter)
            if kind.startswith("POSITIONAL"):
                assert today[name][position][0] == parameter, name
        for parameter, (kind, default) in current.items():
            assert default is not None or kind.startswith("VAR"), (name, parameter)


def _read(name, kind):
    if kind == "json":
        return st.SkewTMixture.load(FOLDER / f"{name}.json")
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("kind", ["json", "pickle"])
@pytest.mark.parametrize("name", SCORES)
def test_a_released_fit_opens_and_gives_its_scores(name, kind, tmp_path):
    rows = X.iloc[::17].copy()
    rows.iloc[1, 0] = rows.iloc[2, 1] = np.nan
    fit, expected = _read(name, kind), SCORES[name]
    assert_allclose(fit.score_samples(rows), expected["scores"], rtol=1e-9)
    assert_allclose(fit.predict_proba(rows), expected["probabilities"], atol=1e-9)
    assert_allclose(fit.bic(X), expected["bic"], rtol=1e-10)
    assert_allclose(fit.sample(3)[0], expected["draws"], rtol=1e-9)
    assert clone(fit).family == name.split("_")[0]
    assert len(fit.summary()) >= fit.n_parameters_
    fit.save(tmp_path / "again.json")
    again = st.SkewTMixture.load(tmp_path / "again.json")
    assert_array_equal(again.score_samples(rows), fit.score_samples(rows))


@pytest.mark.parametrize("name", SCORES)
def test_a_released_fit_is_still_an_optimum(name):
    released = _read(name, "json")
    fit = clone(released).set_params(init=released).fit(X)
    assert_allclose(fit.history_[-1], released.history_[-1], atol=1e-4)
    assert_allclose(fit.mu_, released.mu_, atol=0.02)


@pytest.mark.parametrize("name", SCORES)
def test_a_released_call_finds_the_released_fit_or_a_higher_optimum(name):
    released = _read(name, "json")
    fit = clone(released).fit(X)
    gain = fit.history_[-1] - released.history_[-1]
    assert gain > -1e-4
    assert fit.converged_
    if gain < 1e-4:
        assert_allclose(fit.mu_, released.mu_, atol=0.02)


def test_released_pickles_of_distributions_and_priors_open():
    objects, densities = pickle.loads((FOLDER / "objects.pickle").read_bytes())
    for name, expected in densities.items():
        assert_allclose(objects[name].logpdf([0.5, 0.2]), expected, rtol=1e-12)
    resolved = objects["prior"].resolve(X.to_numpy(), 2)
    assert (resolved.delta_sd.tolist(), resolved.nu_lower) == ([1, 2], 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["json", "pickle"])
@pytest.mark.parametrize("path", ANSWERS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_each_estimator_of_a_later_release_opens_and_gives_its_answers(path, kind, tmp_path):
    cls = CLASSES[path.name.split("_")[0]]
    if kind == "json":
        fit = cls.load(path.with_suffix(".json"))
    else:
        fit = pickle.loads(path.with_suffix(".pickle").read_bytes())
    rows = X.iloc[::17].copy()
    rows.iloc[1, 0] = rows.iloc[2, 1] = np.nan
    rows.iloc[3, 0] = -999
    if path.name.endswith("redundant"):
        rows = rows.assign(total=rows["BMI"] + rows["Bfat"], site=1.0)
    fit.save(tmp_path / "again.json")
    for each in (fit, cls.load(tmp_path / "again.json")):
        answers = dict(ANSWERS[path])
        assert each.predict(rows).tolist() == answers.pop("predict")
        for method, expected in answers.items():
            assert_allclose(getattr(each, method)(rows), expected, rtol=1e-7, atol=1e-9)
    assert clone(fit).get_params().keys() == cls().get_params().keys()
    assert repr(fit).startswith(cls.__name__)
    assert len(fit.summary()) > 0
    assert fit.fitted_columns_.tolist() == [0, 1]
    assert fit.outliers(rows)[3]
