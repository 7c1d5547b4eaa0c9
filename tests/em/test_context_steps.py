"""With covariates and groups, the score is the likelihood's slope, and EM never falls."""

import numpy as np
import pytest
from context_data import ROLES, mixed_context
from numpy.testing import assert_allclose

import pymc_skewt as st
from pymc_skewt.data.intake import open_for_fit
from pymc_skewt.data.workers import Workers
from pymc_skewt.em.chart import Chart
from pymc_skewt.em.objective import Objective
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model.prior_density import standardise_prior

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")
TABLE, _ = mixed_context(300)
TABLE.loc[::7, "a"] = np.nan
LOWER = {"b": 0.0}
MODELS = [
    {"family": "restricted"},
    {"family": "cfust", "slopes": "shared", "prior": st.MixturePrior()},
    {"family": "unrestricted", "prior": "auto", "scale_type": "tied"},
    {"family": "symmetric", "slopes": "shared", "weight_slopes": False},
]


def stepped(n_steps, **options):
    model = st.SkewTMixture(n_init=1, accelerate=False, max_iter=n_steps, random_state=0)
    return model.set_params(lower=LOWER, **ROLES | options).fit(TABLE)


@pytest.mark.parametrize("options", MODELS)
def test_the_gradient_is_that_of_the_value(options):
    fit = stepped(2, **options)
    source, coding = open_for_fit(TABLE, fit._roles(), None, Workers(1))
    prepared, _ = fit._prepare(source, coding)
    rows = Standardised(source, prepared.units, 100, len(TABLE), prepared.limits)
    prior = fit.prior_ and standardise_prior(fit.prior_, prepared.units)
    objective = Objective(prepared.structure, rows, 1e-6, np.zeros(2), prior)
    at = fit._parameters().standardise(prepared.units)
    chart = Chart(
        objective, type(at)(**vars(at) | {"delta": at.delta[..., : prepared.structure.q]})
    )

    rng = np.random.default_rng(0)
    place = chart.place(point := rng.normal(0, 0.02, chart.size))
    gradient = place.gradient(objective.evaluate(place.parameters).gradient)
    for own in chart.slices.values():
        step = np.zeros(chart.size)
        step[own] = rng.normal(0, 1e-5, step[own].size)
        above, below = (
            objective.evaluate(chart.place(point + h).parameters) for h in (step, -step)
        )
        assert_allclose(gradient @ step, (above.value - below.value) / 2, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("options", [*MODELS, {"family": "restricted", "groups": None}])
def test_em_never_falls(options):
    history = stepped(25, **options).history_
    assert np.diff(history).min() > -1e-6
    assert history[-1] > history[0]


@pytest.mark.parametrize("slopes", ["own", "shared"])
def test_plain_em_ends_where_quasi_newton_steps_do(slopes):
    options = {"family": "symmetric", "nu": 8, "slopes": slopes, "groups": None}
    accelerated = st.SkewTMixture(random_state=0, lower=LOWER, **ROLES | options)
    table = TABLE.drop(columns="site")
    accelerated.fit(table)
    plain = accelerated.__sklearn_clone__().set_params(accelerate=False, n_init=1).fit(table)
    assert_allclose(plain.log_likelihood_, accelerated.log_likelihood_, atol=1e-4)
