"""Saved fits come back exactly, and a file that is not right says why."""

import copy
import json
import os
import pickle
import re
import stat
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats as sps
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator

import pymc_skewt as st

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

VERSION_1 = Path(__file__).parents[1] / "data" / "saved_fit_v1.json"
AIS = st.datasets.load_ais()
X = AIS[["Ht", "Bfat"]].set_axis(["007", 'Größe "$x$"'], axis=1)
START = {
    "weights": [0.5, 0.5],
    "mu": np.array([[175.0, 18.0], [185.0, 8.0]]),
    "scale": np.array([np.diag([60.0, 20.0])] * 2),
    "delta": np.ones((2, 2, 1)),
    "nu": (5.0, 9.0),
}


def quick_fit(data=X, **options):
    defaults = {"family": "restricted", "n_init": 1, "max_iter": 5, "random_state": 0}
    return st.SkewTMixture(2, **defaults | options).fit(data)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(prior=st.MixturePrior())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def assert_identical(actual, expected):
    if isinstance(expected, np.generic):
        expected = expected.item()
    assert type(actual) is type(expected)
    if isinstance(expected, np.random.RandomState | np.random.Generator):
        assert copy.deepcopy(actual).random() == copy.deepcopy(expected).random()
    elif isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key, value in expected.items():
            assert_identical(actual[key], value)
    elif hasattr(expected, "__dict__"):
        assert_identical(public(actual), public(expected))
    else:
        np.testing.assert_array_equal(actual, expected, strict=True)


def public(instance):
    return {name: value for name, value in vars(instance).items() if not name.startswith("_")}


@pytest.mark.parametrize(
    "options",
    [
        {"family": "cfust", "q": np.int64(1), "nu": "tied", "scale_type": "tied"},
        {"family": "unrestricted", "nu": np.inf, "method": "sequential"},
        {"family": "symmetric", "nu_penalty": [1e-4, 0.0], "random_state": None},
        {"prior": st.MixturePrior(center_mean=np.array([180.0, 13.0]), delta_sd=(9, 9))},
        {"prior": st.MixturePrior().resolve(X.to_numpy(), 2)},
        {"init": (AIS["sex"] == "male").to_numpy(int)},
        {"init": START},
        {"random_state": np.random.RandomState(3)},
        {"random_state": np.random.default_rng(3)},
        {"random_state": np.random.Generator(np.random.Philox(3))},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_and_state_round_trip_exactly(options, path):
    fit = quick_fit(**options)
    fit.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = st.SkewTMixture.load(str(path))
    assert_identical(loaded, fit)
    np.testing.assert_array_equal(loaded.score_samples(X), fit.score_samples(X))
    assert loaded.bic(X) == fit.bic(X)
    assert str(loaded.summary()) == str(fit.summary())


@pytest.mark.parametrize("frozen", [False, True])
def test_a_fit_started_from_another_keeps_it(fit, path, frozen):
    child = quick_fit(X, init=FrozenEstimator(fit) if frozen else fit)
    child.save(path)
    assert_identical(st.SkewTMixture.load(path), child)


def test_an_interrupted_fit_without_a_score_round_trips(fit, path):
    cut = copy.deepcopy(fit)
    cut.log_likelihood_, cut.history_, cut.nu_history_ = np.nan, np.empty(0), np.empty((0, 2))
    cut.save(path)
    assert_identical(st.SkewTMixture.load(path), cut)


def test_a_fit_without_names_has_none_after_loading(path):
    quick_fit(X.to_numpy()).save(path)
    assert not hasattr(st.SkewTMixture.load(path), "feature_names_in_")


def test_labels_in_a_series_come_back_as_an_array(fit, path):
    copy.deepcopy(fit).set_params(init=AIS["sex"]).save(path)
    assert st.SkewTMixture.load(path).init.tolist() == AIS["sex"].tolist()


def test_a_loaded_generator_spawns_the_same_children(fit, path):
    rng = np.random.default_rng(5)
    rng.spawn(2)
    copy.deepcopy(fit).set_params(random_state=rng).save(path)
    assert st.SkewTMixture.load(path).random_state.spawn(1)[0].random() == rng.spawn(1)[0].random()


def test_the_chosen_output_container_is_kept(fit, path):
    framed = copy.deepcopy(fit)
    framed._sklearn_output_config = {"transform": "pandas"}
    framed.save(path)
    assert st.SkewTMixture.load(path)._sklearn_output_config == {"transform": "pandas"}


def test_pickle_round_trips(fit):
    assert_identical(pickle.loads(pickle.dumps(fit)), fit)


def test_the_version_1_file_still_loads():
    """Never regenerate this file: it stands for those that users have."""
    fit = st.SkewTMixture.load(VERSION_1)
    assert (fit.family, fit.nu, list(fit.feature_names_in_)) == ("restricted", np.inf, ["Bfat"])
    assert fit.prior == st.MixturePrior(concentration=3.0)
    stored = json.loads(VERSION_1.read_text())["fitted"]
    weights, mu, scale, delta = (
        np.array(stored[name]["items"]) for name in ("weights_", "mu_", "scale_", "delta_")
    )
    y = AIS[["Bfat"]]
    parts = sps.skewnorm.pdf(y.to_numpy(), delta / np.sqrt(scale), mu, np.sqrt(scale + delta**2))
    np.testing.assert_allclose(fit.score_samples(y), np.log(parts @ weights), rtol=1e-9)
    assert fit.log_likelihood_ == pytest.approx(np.log(parts @ weights).sum(), rel=1e-9)


def edit(path, keys, value, checksum=False):
    document = json.loads(path.read_text())
    if not checksum:
        document["checksum"] = None
    *parents, last = keys.split("/")
    target = document
    for key in parents:
        target = target[key]
    if value is ...:
        del target[last]
    else:
        target[int(last) if last.isdigit() else last] = value
    path.write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        ("format", "other", "not a saved SkewTMixture"),
        ("version", 5, "version 5, from a newer pymc-skewt.*Upgrade"),
        ("version", "1", "damaged: its version is '1'"),
        ("checksum", ..., "damaged: it lacks 'checksum'"),
        ("options", [], "damaged: expected an object"),
        ("options/colour", 1, "damaged.*colour"),
        ("options/prior/type", "os.system", "damaged: cannot read the value"),
        ("fitted/predict", 1, "damaged: 'predict' is not a fitted attribute"),
        ("fitted/mu_", ..., "damaged: it lacks 'mu_'"),
        ("fitted/mu_", "x", "damaged: mu_ must be an array"),
        ("fitted/mu_/shape", [4, 1], "damaged: mu_ has shape"),
        ("fitted/mu_/items/0", None, "damaged: mu_ must be finite"),
        ("fitted/mu_/items", [1.0], "damaged: cannot reshape"),
        ("fitted/weights_/items/0", 0.9, "damaged: weights_ .* sum to 1"),
        ("fitted/nu_/items/0", -1, "damaged: nu_ must be positive"),
        ("fitted/scale_/items/0", -1, "damaged: scale_ must be positive definite"),
        ("fitted/scale_/items/1", 1e3, "damaged: scale_ must be symmetric"),
        ("fitted/n_features_in_", 3, "damaged: mu_ has shape"),
        ("fitted/converged_", "yes", "damaged: converged_ must be of type bool"),
        ("fitted/feature_names_in_/items/0", 7, "damaged: feature_names_in_ must be 2 strings"),
        ("fitted/prior_/fields/nu_rate", -1, "damaged.*nu_rate must be positive"),
    ],
)
def test_an_inconsistent_file_is_refused_with_its_cause(fit, path, keys, value, message):
    fit.save(path)
    edit(path, keys, value)
    with pytest.raises(ValueError, match=message):
        st.SkewTMixture.load(path)


def test_a_changed_number_needs_the_checksum_cleared(fit, path):
    fit.save(path)
    edit(path, "fitted/mu_/items/0", 170.5, checksum=True)
    with pytest.raises(ValueError, match="does not match its checksum"):
        st.SkewTMixture.load(path)
    edit(path, "fitted/mu_/items/0", 170.5)
    assert st.SkewTMixture.load(path).mu_[0, 0] == 170.5


def test_a_random_state_that_points_outside_its_buffer_is_refused(fit, path):
    copy.deepcopy(fit).set_params(random_state=np.random.RandomState(0)).save(path)
    edit(path, "options/random_state/state/items/state/items/pos", 10**6)
    with pytest.raises(ValueError, match="damaged: the random state"):
        st.SkewTMixture.load(path)


def test_cut_files_and_files_of_other_kinds_are_refused(fit, path):
    fit.save(path)
    whole = path.read_bytes()
    for content in (b"", whole[:1], whole[:-20], bytes(99), pickle.dumps(fit), b"[" * 10**6):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="fit.json is damaged, or is not JSON"):
            st.SkewTMixture.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_still_loads(fit, path, encoding):
    fit.save(path)
    text = json.dumps(json.loads(path.read_text()), ensure_ascii=False, indent=4, sort_keys=True)
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert_identical(st.SkewTMixture.load(path), fit)


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(fit, path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space left"):
        fit.save(path)
    assert path.read_text() == "earlier"
    assert list(path.parent.iterdir()) == [path]


def test_saving_keeps_a_link_and_the_permissions(fit, path):
    path.touch(0o600)
    link = path.with_name("link.json")
    link.symlink_to(path)
    fit.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_identical(st.SkewTMixture.load(path), fit)


def test_what_cannot_be_saved_is_refused(fit, path):
    with pytest.raises(NotFittedError):
        st.SkewTMixture().save(path)
    with pytest.raises(ValueError, match="cannot be saved: init: a complex"):
        copy.deepcopy(fit).set_params(init=1j).save(path)
    with pytest.raises(FileNotFoundError, match="folder .* does not exist"):
        fit.save(path / "fit.json")
    with pytest.raises(OSError, match="Give a file name"):
        fit.save(path.parent)
    assert not path.exists()


def test_a_file_whose_whole_numbers_lost_their_points_loads(fit, path):
    fit.save(path)
    text = path.read_text()
    path.write_text(re.sub(r"(?<=\d)\.0(?=,?\n)", "", text))
    assert '"n_samples_": 202,' in path.read_text()
    loaded = st.SkewTMixture.load(path)
    assert (loaded.n_samples_, type(loaded.n_samples_)) == (202, float)


def test_deep_nesting_is_damage(fit, path):
    fit.save(path)
    path.write_text(path.read_text().replace('"init": "auto"', f'"init": {"[" * 700}{"]" * 700}'))
    with pytest.raises(ValueError, match="damaged"):
        st.SkewTMixture.load(path)


def test_labels_with_missing_values_are_saved(path):
    ais = st.datasets.load_ais()
    labels = ais.sex.astype("string").mask(ais.index % 3 == 0)
    model = st.SkewTMixture(family="symmetric", init=labels, n_init=1).fit(ais[["Ht", "Bfat"]])
    model.save(path)
    assert pd.Series(st.SkewTMixture.load(path).init, dtype="string").equals(labels.rename(None))


def test_a_chain_of_fits_saves_only_the_last_start(path):
    X, model, sizes = st.datasets.load_ais()[["Ht", "Bfat"]], "auto", []
    for _ in range(8):
        model = st.SkewTMixture(family="symmetric", init=model, n_init=1, random_state=0).fit(X)
        model.save(path)
        sizes.append(path.stat().st_size)
    assert sizes[-1] < 1.1 * sizes[2]
    assert isinstance(model.init.init, st.SkewTMixture)
    np.testing.assert_array_equal(st.SkewTMixture.load(path).init.mu_, model.init.mu_)


def array(dtype, items, shape=None):
    return {"type": "array", "dtype": dtype, "shape": shape or [len(items)], "items": items}


@pytest.mark.parametrize(
    "value",
    [
        array("<U200000000", ["a", "b"]),
        array("<U100000", ["a" * 100_000] + [""] * 2000),
        [array("<U1000000", ["a"])] * 100,
        array("<U200", [["a"] * 1000] * 2),
        array("(100000000,)f8", [1.0]),
        array("f8,(2", [1.0]),
        array("V100000000", [1.0]),
        array("float64", [], [10**9, 0]),
        {
            "type": "DataFrame",
            "columns": {"a": [0] * 5000} | dict.fromkeys(map(str, range(5000)), 0),
        },
        {"type": "label", "kind": "numpy time", "parts": ["<U200000000", 1]},
    ],
    ids=range(10),
)
def test_what_a_file_claims_is_checked_before_it_is_built(fit, path, value):
    fit.save(path)
    edit(path, "options/init", value)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="is damaged"):
            st.SkewTMixture.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_a_huge_count_or_seed_pool_is_refused(fit, path):
    copy.deepcopy(fit).set_params(random_state=np.random.default_rng(0)).save(path)
    edit(path, "options/random_state/seeds/items/pool_size", 2000)
    with pytest.raises(ValueError, match="pool is too large"):
        st.SkewTMixture.load(path)
    path.write_text((VERSION_1.parents[1] / "release/v0_2/auto_plain.json").read_text())
    edit(path, "fitted/n_clusters_", 10**7)
    with pytest.raises(ValueError, match="cluster_of_ must give"):
        st.AutoSkewTMixture.load(path)


def test_a_read_only_file_under_windows_rules_leaves_no_temporary(fit, path, monkeypatch):
    """Windows neither deletes nor replaces a read-only file."""

    def refusing(action):
        def act(*paths):
            if os.path.exists(paths[-1]) and not os.stat(paths[-1]).st_mode & stat.S_IWRITE:
                raise PermissionError(f"Access is denied: {paths[-1]}")
            action(*paths)

        return act

    path.write_text("earlier")
    path.chmod(stat.S_IREAD)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refusing(os.replace))
        patch.setattr(os, "unlink", refusing(os.unlink))
        with pytest.raises(PermissionError, match="fit.json"):
            fit.save(path)
    assert (path.read_text(), list(path.parent.iterdir())) == ("earlier", [path])


@pytest.mark.parametrize("kind", [st.SkewTMixture, st.AutoSkewTMixture, st.SkewTClassifier])
def test_the_schema_holds_all_that_fit_sets_and_nothing_else(kind, tmp_path):
    athletes = st.datasets.load_ais()
    if kind is st.SkewTClassifier:
        fit = kind().fit(athletes[["LBM"]], athletes.sex)
    else:
        table = athletes[["LBM", "Ht", "sport"]]
        fit = kind(2, covariates="Ht", groups="sport").fit(table, labels=athletes.sex)
    names = set(vars(fit))
    fit.scratch_ = 1
    fit.save(tmp_path / "fit.json")
    assert set(vars(kind.load(tmp_path / "fit.json"))) == names
