"""Pruning drops most pairs of a row and a component, and never one that matters."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from partial_rows import standardised
from scipy import special, stats

from pymc_skewt import density
from pymc_skewt.density import Components, Limits
from pymc_skewt.density.pruning import make_pruner
from pymc_skewt.em import rows as rows_module
from pymc_skewt.em.estep import EStep
from pymc_skewt.model.parameters import Parameters

G, P, N = 13, 11, 1503  # none is a multiple of a vector or a block


def separated(q, nu, condition=10.0):
    """Return components of unequal sizes and shapes, two of them at one place, and their rows."""
    rng = np.random.default_rng(q)
    axes = stats.ortho_group.rvs(P, G, random_state=rng)
    variances = np.geomspace(1 / condition, 1, P) * rng.uniform(0.3, 3, (G, 1))
    roots = axes * np.sqrt(variances)[:, None]
    mu, delta = 12 * rng.normal(size=(G, P)), rng.normal(size=(G, P, q))
    mu[1], mu[2] = mu[0], mu[0] + 1
    weights = rng.dirichlet(np.ones(G))
    own = rng.choice(G, N, p=weights)
    rows = roots[own] @ rng.normal(size=(N, P, 1)) + delta[own] @ abs(rng.normal(size=(N, q, 1)))
    rows = mu[own] + rows[..., 0] / np.sqrt(rng.gamma(2, 0.5, (N, 1)))
    rows[:100] = 0.5 * (rows[:100] + rows[100:200])  # between two components
    return Parameters(weights, mu, roots @ roots.mT, delta, np.resize(nu, G).astype(float)), rows


def components_of(parameters):
    return Components.of(*vars(parameters).values())


def test_the_pairs_that_stand_have_scipys_density():
    parameters, rows = separated(0, [20.0])
    found = density.log_joint(rows, None, components_of(parameters), negligible=1e-6)
    laws = map(stats.multivariate_t, parameters.mu, parameters.scale, parameters.nu)
    expected = np.array([law.logpdf(rows) for law in laws]) + np.log(parameters.weights)[:, None]
    stands = np.isfinite(found)
    assert stands.mean() < 0.3
    assert_allclose(found[stands], expected[stands], rtol=1e-11)
    assert (expected < expected.max(0) + np.log(1e-6))[~stands].all()


@pytest.mark.parametrize("nu", [[2.0, 30.0], [np.inf], [8.0, np.inf, 1e12]])
@pytest.mark.parametrize(("condition", "offset"), [(10, 0), (1e12, 0), (10, 1e12)])
@pytest.mark.parametrize("negligible", [0.5, 1e-4])
def test_no_pair_that_matters_is_dropped(nu, condition, offset, negligible):
    parameters, rows = separated(1, nu, condition)
    rows[200:230] *= np.geomspace(10, 1e200, 30)[:, None]
    components = components_of(replace(parameters, mu=parameters.mu + offset))
    found = density.log_joint(rows + offset, None, components, negligible=negligible)
    everything = density.log_joint(rows + offset, None, components)
    stands = found > -np.inf
    assert stands.mean() < 0.5
    assert_allclose(found[stands], everything[stands], rtol=1e-14)
    assert (everything <= everything.max(0) + np.log(negligible))[~stands].all()


def test_labels_and_incomplete_rows_in_predictions():
    parameters, rows = separated(1, [30.0])
    rng, components = np.random.default_rng(0), components_of(parameters)
    rows[rng.random(rows.shape) < 0.01] = np.nan
    labels = np.where(rng.random(N) < 0.2, rng.integers(G, size=N), -1)
    cells = density.classify(rows, None)
    found = density.log_joint(*cells, components, negligible=1e-3, labels=labels)
    everything = density.log_joint(*cells, components, labels=labels)
    assert np.isfinite(found).sum() < 0.5 * np.isfinite(everything).sum()
    assert_array_equal(found.max(0), everything.max(0))
    assert_array_equal(found[:, labels >= 0], everything[:, labels >= 0])


@pytest.mark.parametrize("q", [0, 1])
@pytest.mark.parametrize("kept", [True, False])
def test_the_sums_are_those_of_all_pairs_on_any_number_of_threads(q, kept, monkeypatch):
    if not kept:
        monkeypatch.setattr(rows_module, "_MOST_CELLS_KEPT", 0)
    monkeypatch.setattr("pymc_skewt.density.pruning.pairs.MOST_ROWS", 700)
    parameters, rows = separated(q, [60.0, np.inf])
    rng = np.random.default_rng(0)
    rows[rng.random(rows.shape) < 0.005] = np.nan
    limits = Limits(
        np.r_[np.nanquantile(rows[:, 0], 0.03), [-np.inf] * (P - 1)], np.full(P, np.inf)
    )
    weights = rng.integers(4, size=N) / 2
    labels = np.where(rng.random(N) < 0.02, rng.integers(G, size=N), -1)

    def sums(options, n_jobs=1):
        return standardised(rows, limits, weights, labels, 256, n_jobs).sums(parameters, options)

    assert make_pruner(components_of(parameters), N, EStep().negligible) is not None
    found = sums(EStep())
    for part, threaded, expected in zip(
        found, sums(EStep(), n_jobs=2), sums(EStep(negligible=0)), strict=True
    ):
        assert_array_equal(part, threaded)
        if expected is not None:  # these rows have no context
            assert_allclose(part, expected, rtol=0, atol=1e-12 * np.abs(expected).max(initial=1))


def test_a_sigma_that_is_not_positive_definite_is_not_pruned_out():
    parameters, rows = separated(1, [30.0])
    parameters.scale[5, 0, 0] = -1.0
    sums = standardised(rows, size=1024).sums(parameters, EStep(negligible=1e-4))
    assert not np.isfinite(sums.log_likelihood)


@pytest.mark.parametrize("negligible", [0.0, 1e-14], ids=["every pair", "pruned"])
def test_a_labelled_row_is_shared_among_the_components_of_its_class(negligible):
    parameters, rows = separated(0, [60.0])
    class_of = np.array([0, 0, 0, -1, 1, 2, 1, -1, 2, 2, 0, 1, 1])
    labels = np.random.default_rng(0).integers(-1, 3, N)
    laws = map(stats.multivariate_t, parameters.mu, parameters.scale, parameters.nu)
    joint = np.array([law.logpdf(rows) for law in laws]) + np.log(parameters.weights)[:, None]
    joint[(labels >= 0) & (labels != class_of[:, None])] = -np.inf

    components = components_of(parameters)
    assert (make_pruner(components, N, negligible) is None) == (negligible == 0)
    options = EStep(negligible=negligible, class_of=tuple(class_of))
    sums = standardised(rows, labels=labels, size=512).sums(parameters, options)
    assert_allclose(sums.log_likelihood, special.logsumexp(joint, axis=0).sum(), rtol=1e-12)
    assert_allclose(sums.counts, special.softmax(joint, axis=0).sum(1), rtol=1e-9)
    found = density.log_joint(rows, None, components, "exact", None, negligible, labels, class_of)
    assert_allclose(found.max(0), joint.max(0), rtol=1e-11)
