"""Plots of fits with covariates or groups show what the true model says."""

import anndata
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from context_data import ERRORS, ROLES, crossing_lines, mixed_context, sites
from matplotlib.collections import PolyCollection
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

import pymc_skewt as st

SITES, CLUSTER, OFFSETS = sites(4, 400, offset_sd=5, evenness=3)
SITES = SITES[["site", "a", "b"]]
MIXED, _ = mixed_context(1500)


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def named(table, n_components=2, **options):
    options = {"family": "restricted", "prior": "auto", "n_init": 2, "random_state": 0} | options
    return st.SkewTMixture(n_components, **options).fit(table)


@pytest.fixture(scope="module")
def study():
    return st.AutoSkewTMixture(groups="site", random_state=0).fit(SITES)


@pytest.fixture(scope="module")
def mixed():
    return named(MIXED, **ROLES)


def share_inside(ax, kind):
    """Return the share of a panel's points that lie inside any of its contours, or its bands."""
    points = ax.collections[0].get_offsets()
    paths = [each.get_paths()[0] for each in ax.collections if isinstance(each, kind)]
    return np.any([path.contains_points(points) for path in paths], axis=0).mean()


def test_rows_of_many_contexts_are_adjusted_onto_the_contours(study, mixed):
    for fit, table in ((study, SITES), (mixed, MIXED)):
        ax = st.plots.contours(fit, table, probabilities=[0.5])
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("a, adjusted", "b, adjusted")
        assert share_inside(ax, ContourSet) == pytest.approx(0.5, abs=0.04)
    diagonal = st.plots.pairs(study, SITES)[0, 0]
    heights, edges, _ = diagonal.patches[0].get_data()
    curve = np.interp((edges[1:] + edges[:-1]) / 2, *diagonal.lines[0].get_data())
    assert_allclose(heights, curve, atol=0.04)


def test_one_sample_is_drawn_as_it_stands_with_its_own_shares(study):
    own = (SITES.site == "s02").to_numpy()
    ax = st.plots.contours(study, SITES[own], features=[2, "a"], probabilities=[0.5])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    assert_allclose(np.sort(ax.collections[0].get_offsets(), 0), np.sort(SITES[own][["b", "a"]], 0))
    assert share_inside(ax, ContourSet) == pytest.approx(0.5, abs=0.07)
    legend = [float(text.get_text().split("(")[1][:-2]) for text in ax.get_legend().get_texts()]
    assert_allclose(sorted(legend), sorted(np.bincount(CLUSTER[own]) / 4), atol=2)


def test_groups_lie_side_by_side_on_the_same_axes(study):
    axes = st.plots.by_group(study, SITES, groups=["s03", "s00"], probabilities=[0.8])
    assert [ax.get_title() for ax in axes] == ["s03", "s00"]
    assert axes[0].get_xlim() == axes[1].get_xlim()
    for ax in axes:
        mean = SITES[SITES.site == ax.get_title()][["a", "b"]].mean()
        assert_allclose(ax.collections[0].get_offsets().mean(0), mean)
        assert share_inside(ax, ContourSet) == pytest.approx(0.8, abs=0.06)
    assert len(st.plots.by_group(study, SITES, features="a")) == 4


@pytest.mark.parametrize(
    "table",
    [
        SITES,
        dd.from_pandas(SITES, 2),
        anndata.AnnData(SITES[["a", "b"]].rename(index=str), SITES[["site"]].rename(index=str)),
    ],
    ids=["frame", "dask", "anndata"],
)
def test_a_heat_map_has_the_medians_of_the_modelled_columns(study, table):
    image = st.plots.heatmap(study, table, scaled=False).images[0].get_array()
    medians = SITES[["a", "b"]].groupby(study.predict(SITES)).median()
    assert_allclose(sorted(image.tolist()), sorted(medians.to_numpy().tolist()))


def test_shifts_are_the_true_offsets_in_any_units_and_in_a_redundant_column(study):
    centred = OFFSETS - OFFSETS.mean(0)
    ax = st.plots.shifts(study, scaled=False)
    assert_allclose(ax.images[0].get_array(), centred, atol=0.25)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["s00", "s01", "s02", "s03"]

    table = SITES.assign(a=1000 * SITES.a, copy=7 - 2 * SITES.b)
    with pytest.warns(UserWarning, match="Redundant"):
        fit = st.AutoSkewTMixture(groups="site", random_state=0).fit(table)
    scaled = st.plots.shifts(fit, features=["a", "b", "copy"]).images[0].get_array()
    assert_allclose(scaled, centred[:, [0, 1, 1]] * [1, 1, -1], rtol=0.15, atol=0.25)
    ax = st.plots.contours(fit, table, features=["a", "copy"], probabilities=[0.5])
    assert share_inside(ax, ContourSet) == pytest.approx(0.5, abs=0.04)


def test_lines_and_bands_are_the_true_quantiles():
    table, _ = crossing_lines(2000)
    table["x"] = 50 + 10 * table.x
    (ax,) = st.plots.regressions(named(table, covariates="x"), table)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert_allclose(np.sort(ax.collections[0].get_offsets(), 0), np.sort(table, 0))
    low, median, high = ERRORS.ppf([0.05, 0.5, 0.95])
    for line, band in zip(ax.lines, ax.collections[1:], strict=True):
        x, y = line.get_data()
        slope = 0.2 * np.sign(y[-1] - y[0])
        assert_allclose(y, slope * (x - 50) + median, atol=0.1)
        x, y = band.get_paths()[0].vertices.T
        residuals = y - slope * (x - 50)
        assert_allclose([residuals.min(), residuals.max()], [low, high], atol=0.2)


def test_other_covariates_and_groups_are_taken_out_of_a_regression(mixed):
    a, b = st.plots.regressions(mixed, MIXED, covariate=0, probability=0.5)
    assert (a.get_xlabel(), b.get_ylabel()) == ("dose", "b, adjusted")
    assert share_inside(a, PolyCollection) == pytest.approx(0.5, abs=0.05)
    for ax, slope in ((a, 0.5), (b, 0)):
        assert_allclose([np.polyfit(*line.get_data(), 1)[0] for line in ax.lines], slope, atol=0.08)


def test_a_cluster_of_several_components_has_one_band():
    table, _ = crossing_lines(600)
    fit = st.AutoSkewTMixture(covariates="x", random_state=0).fit(table).regroup(1)
    (ax,) = st.plots.regressions(fit, table)
    assert len(ax.lines) == 1
    assert share_inside(ax, PolyCollection) == pytest.approx(0.9, abs=0.04)


def test_censored_cells_are_marked_or_refused_but_never_adjusted_in_silence():
    table = MIXED[:400].assign(b=MIXED.b.clip(lower=1))
    fit = named(table, lower={"b": 1}, family="symmetric", **ROLES)
    (ax,) = st.plots.regressions(fit, table, features="b")
    assert len(ax.collections[1].get_offsets()) == (table.b == 1).sum()
    with pytest.raises(ValueError, match="b has censored cells.*plots.regressions"):
        st.plots.pairs(fit, table)


def test_an_arrays_features_go_by_their_positions_in_it():
    X = np.c_[SITES.site.factorize()[0], SITES[["a", "b"]]]
    fit = named(X, 3, family="symmetric", groups=0, prior=None)
    assert st.plots.contours(fit, X[:400], features=[2, 1]).get_xlabel() == "column 2"
    assert st.plots.convergence(fit)[0].get_ylabel() == "penalised log-likelihood"
    with pytest.raises(ValueError, match=r"out of \[1, 2\]"):
        st.plots.contours(fit, X, features=[0, 1])


COUNTS = pd.DataFrame({"$T": [90, 160, 50], "_B": [10, 40, 0]}, list("xyz"))
CONDITIONS = pd.Series({"z": "ill", "y": "well", "x": "ill", "w": "unused"})


def test_shares_are_of_each_samples_total_and_conditions_match_by_index():
    bars = st.plots.shares(COUNTS)
    assert_allclose([bar.get_width() for bar in bars.patches], [0.9, 0.8, 1, 0.1, 0.2, 0])
    assert [text.get_text() for text in bars.get_legend().get_texts()] == [r"\$T", "_B"]
    dots = st.plots.shares(COUNTS, by=CONDITIONS)
    ill, well = (points.get_offsets() for points in dots.collections)
    assert_allclose(ill[:, 0], [0.9, 0.1, 1, 0])
    assert_allclose(np.c_[well[:, 0], well[:, 1].round()], [[0.8, 0], [0.2, 1]])
    assert dots.get_xlim() == (0, 1)


def test_each_plot_says_what_it_needs(study, mixed):
    flat = named(SITES[["a", "b"]], family="symmetric")
    for call, cause in [
        (lambda: st.plots.regressions(study, SITES), "plots.contours"),
        (lambda: st.plots.regressions(mixed, MIXED, covariate="sex"), r"numbers, \['dose'\]"),
        (lambda: st.plots.regressions(mixed, MIXED, probability=90), "between 0 and 1"),
        (lambda: st.plots.shifts(flat), "needs a fit with groups="),
        (lambda: st.plots.by_group(flat, SITES[["a", "b"]]), "needs a fit with groups="),
        (lambda: st.plots.by_group(study, SITES, groups=["s09"]), "adapt"),
        (lambda: st.plots.contours(study, SITES[["a", "b"]]), "lacks the column.*'site'"),
        (lambda: st.plots.shares(COUNTS, by=CONDITIONS[1:]), "no condition for 'z'"),
        (lambda: st.plots.shares(-COUNTS), "none below zero"),
        (lambda: st.plots.shares(COUNTS[["_B"]]), "no row of 'z'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.raises(TypeError, match="fit.counts"):
        st.plots.shares(study)
