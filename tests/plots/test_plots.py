"""What the plots draw is checked through their artists."""

from types import SimpleNamespace

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.contour import ContourSet
from scipy import stats as sps
from sklearn.exceptions import NotFittedError

import pymc_skewt as st

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# Matplotlib fails on the first name if it reads it as mathematics.
NAMES = ["cost $a_$", "LBM", "Bfat"]
X = st.datasets.load_ais()[["BMI", "LBM", "Bfat"]].set_axis(NAMES, axis=1)


def quick_fit(data, **options):
    defaults = {"family": "restricted", "n_init": 1, "max_iter": 20, "random_state": 0}
    return st.SkewTMixture(2, **defaults | options).fit(data)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(X)


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def contour_sets(ax):
    return [artist for artist in ax.collections if isinstance(artist, ContourSet)]


def test_each_contour_holds_its_probability(fit):
    _, given = plt.subplots()
    ax = st.plots.contours(fit, X, ax=given, features=["Bfat", 0], probabilities=[0.5])
    assert ax is given
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Bfat", r"cost \$a_\$")
    draws, labels = fit.sample(20_000)
    assert len(contour_sets(ax)) == 2
    for k, lines in enumerate(contour_sets(ax)):
        inside = lines.get_paths()[0].contains_points(np.asarray(draws)[labels == k][:, [2, 0]])
        assert inside.mean() == pytest.approx(0.5, abs=0.03)


def test_a_mixture_contour_follows_the_fitted_density(fit):
    (lines,) = contour_sets(st.plots.contours(fit, X, kind="mixture"))
    vertices = lines.get_paths()[0].vertices
    rows = X.iloc[[0] * len(vertices)] * np.nan
    rows.iloc[:, :2] = vertices
    assert np.median(np.abs(fit.score_samples(rows) - lines.levels[0])) < 0.01


def test_one_column_gives_the_density_over_a_histogram():
    fit = quick_fit(X["Bfat"])
    ax = st.plots.contours(fit, X["Bfat"])
    grid, curve = ax.lines[0].get_data()
    with pytest.warns(UserWarning, match="feature names"):
        np.testing.assert_allclose(curve, np.exp(fit.score_samples(grid[:, None])), rtol=1e-8)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_pairs_has_a_panel_for_each_column_and_each_pair(fit):
    axes = st.plots.pairs(fit, X)
    assert [[len(contour_sets(ax)) for ax in row] for row in axes] == (2 * np.tri(3, k=-1)).tolist()
    assert [len(ax.lines) for ax in axes.diagonal()] == [3, 3, 3]
    assert [ax.get_xlabel() for ax in axes[-1]] == [r"cost \$a_\$", "LBM", "Bfat"]
    points = axes[2, 1].collections[0].get_offsets()
    assert sorted(points.tolist()) == sorted(X[["LBM", "Bfat"]].to_numpy().tolist())


def test_gaps_and_a_far_outlier_do_not_spoil_the_axes(fit):
    data = X.copy()
    data.iloc[0], data.iloc[1, 0] = 1e8, np.nan
    low, high = st.plots.contours(fit, data).get_ylim()
    assert 0 < low < X["LBM"].min() < X["LBM"].max() < high < 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "both"}, "kind must be one of"),
        ({"features": ["Ht", "LBM"]}, "features must be distinct columns"),
        ({"features": [1, "LBM"]}, "features must be distinct columns"),
        ({"features": [0, 1, 2]}, "plots.pairs"),
        ({"probabilities": [50]}, "probabilities must lie between 0 and 1"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        st.plots.contours(fit, X, **options)


def test_other_data_or_no_fit_is_refused(fit):
    with pytest.raises(TypeError, match="got DataFrame"):
        st.plots.contours(X, fit)
    with pytest.raises(TypeError, match="one run of EM"):
        st.plots.convergence(st.SkewTClassifier())
    with pytest.raises(ValueError, match="same order"):
        st.plots.pairs(fit, X[NAMES[::-1]])
    with pytest.raises(ValueError, match="3 x 3 array"):
        st.plots.pairs(fit, X, ax=plt.subplots(2, 2)[1])
    with pytest.raises(NotFittedError):
        st.plots.convergence(st.SkewTMixture())


@pytest.mark.parametrize("n_axes", [0, 1, 2])
def test_convergence_draws_the_histories(fit, n_axes):
    given = plt.subplots(n_axes)[1] if n_axes else None
    objective, tails = st.plots.convergence(fit, ax=given)
    assert given is None or objective is np.ravel(given)[0]
    np.testing.assert_array_equal(objective.lines[0].get_ydata(), fit.history_)
    np.testing.assert_array_equal([line.get_ydata() for line in tails.lines], fit.nu_history_.T)


def test_convergence_says_so_when_nu_is_infinite():
    _, tails = st.plots.convergence(quick_fit(X, nu=np.inf))
    assert [text.get_text() for text in tails.texts] == ["no finite nu"]


@pytest.fixture
def idata():
    rng = np.random.default_rng(0)
    observed = rng.normal(size=(400, 2)) + np.array([0, 1.5])
    observed[::10, 0] = np.nan
    groups = {
        "observed_data": (("obs", "feature"), observed),
        "posterior_predictive": (
            ("chain", "draw", "obs", "feature"),
            rng.normal(size=(2, 100, 400, 2)),
        ),
    }
    coords = {"feature": NAMES[:2]}
    return xr.DataTree.from_dict({name: xr.Dataset({"y": y}, coords) for name, y in groups.items()})


def test_predictive_bands_cover_a_right_model_and_not_a_wrong_one(idata):
    axes = st.plots.predictive_check(idata)
    assert [ax.get_xlabel() for ax in axes] == [r"cost \$a_\$", "LBM"]
    covered = []
    for ax in axes:
        (high, edges, low), _, (observed, _, _) = (patch.get_data() for patch in ax.patches)
        truth = np.diff(sps.norm.cdf(edges)) / np.diff(edges)
        np.testing.assert_allclose((high + low) / 2, truth, atol=0.02)
        covered.append(np.mean((low <= observed) & (observed <= high)))
    assert covered[0] > 0.7 > 0.4 > covered[1]


def test_a_predictive_check_says_what_it_lacks(idata):
    with pytest.raises(ValueError, match="no posterior_predictive.*sample_posterior_predictive"):
        st.plots.predictive_check(SimpleNamespace(observed_data=idata.observed_data))
    with pytest.raises(ValueError, match=r"no 'z'.*\['y'\]"):
        st.plots.predictive_check(idata, var_name="z")
    with pytest.raises(ValueError, match="ax must hold 2 Axes"):
        st.plots.predictive_check(idata, ax=plt.subplots()[1])


def test_an_automatic_fit_with_limits():
    X = st.datasets.load_ais()[["BMI", "Bfat"]]
    auto = st.AutoSkewTMixture(2, lower={"Bfat": 7}, random_state=0, max_components=3).fit(X)
    ax = st.plots.contours(auto, X)
    assert [text.get_text()[:9] for text in ax.get_legend().get_texts()] == [
        "cluster 0",
        "cluster 1",
    ]
    assert ax.collections[0].get_offsets()[:, 1].min() == ax.lines[0].get_ydata()[0] == 7
    heights, edges, _ = st.plots.pairs(auto, X)[1, 1].patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx((X.Bfat > 7).mean())
    ring = st.plots.candidates(auto).collections[0].get_offsets()
    assert ring[:, 0].tolist() == [auto.mixture_.n_components]
    assert len(st.plots.convergence(auto)[0].lines[0].get_xdata()) == auto.mixture_.n_iter_


def test_the_legend_has_the_labels_names_as_text():
    known = np.where(X.iloc[:, 2] > 12, "$5 to $6", None)
    fit = st.SkewTMixture(2, family="symmetric", n_init=1, random_state=0).fit(X, labels=known)
    legend = [text.get_text() for text in st.plots.contours(fit, X).get_legend().get_texts()]
    assert [text.split(" (")[0] for text in legend] == [r"\$5 to \$6", "component 1"]


@pytest.fixture(scope="module")
def classified():
    """A classifier of a table with a constant, a copy in other units and a wild cell."""
    table = X.assign(team=1.0, pounds=2.2 * X["LBM"])[["team", *NAMES, "pounds"]]
    table.loc[0, "Bfat"] = -999
    classes = st.datasets.load_ais()["sex"].map({"female": "$f_$", "male": "_m"})
    with pytest.warns(UserWarning, match="set aside|treated as missing"):
        return st.SkewTClassifier(random_state=0).fit(table, classes), table


def test_a_classifier_is_drawn_by_class_in_the_columns_of_the_whole_table(classified):
    classifier, table = classified
    with pytest.warns(UserWarning, match="-999 in row 0"):
        ax = st.plots.contours(classifier, table, features=[4, "Bfat"], probabilities=[0.8])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("pounds", "Bfat")
    assert ax.get_ylim()[0] > 0
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == [r"\$f_\$ (50%)", "_m (50%)"]
    draws, classes = classifier.sample(10_000)
    for name, lines in zip(classifier.classes_, contour_sets(ax), strict=True):
        inside = lines.get_paths()[0].contains_points(draws[classes == name][:, [4, 3]])
        assert inside.mean() == pytest.approx(0.8, abs=0.03)

    assert st.plots.pairs(classifier, table[1:]).shape == (3, 3)
    with pytest.raises(ValueError, match="LBM and pounds, one is constant or follows"):
        st.plots.contours(classifier, table[1:], features=["LBM", "pounds"])


def test_a_heat_map_holds_each_clusters_medians(fit):
    table = X.mask(np.random.default_rng(0).random(X.shape) < 0.1)
    clusters = fit.predict(table)
    medians = np.array([np.nanmedian(table[clusters == k], axis=0) for k in range(2)])
    ax = st.plots.heatmap(fit, table, scaled=False)
    np.testing.assert_allclose(ax.images[0].get_array(), medians)
    assert [text.get_text() for text in ax.get_xticklabels()] == [r"cost \$a_\$", "LBM", "Bfat"]
    assert ax.get_yticklabels()[1].get_text() == f"component 1 ({clusters.mean():.0%})"

    cells = anndata.AnnData(table.set_axis(table.index.astype(str)))
    low, high = table.quantile([0.01, 0.99]).to_numpy()
    scaled = st.plots.heatmap(fit, cells, features=["Bfat", 0]).images[0].get_array()
    np.testing.assert_allclose(scaled, ((medians - low) / (high - low))[:, [2, 0]])


def test_a_heat_map_leaves_an_empty_class_blank_and_a_constant_flat(classified):
    classifier, table = classified
    ax = st.plots.heatmap(classifier, table[1:4], features=["team", "LBM"])
    image = ax.images[0].get_array()
    assert image.mask.tolist() == [[False, False], [True, True]]
    assert image[0, 0] == 0
    assert [text.get_text() for text in ax.get_yticklabels()] == [r"\$f_\$ (100%)", "_m (0%)"]
