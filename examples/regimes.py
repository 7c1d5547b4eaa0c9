"""Daily returns switch between a calm and a stressed regime, each with its own skew-t.

The regimes follow a hidden Markov chain. The forward algorithm sums them out, so NUTS moves only
the parameters. Each day's regime and tomorrow's value at risk are then found draw by draw.
"""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_skewt as st

REGIMES = ["calm", "stressed"]
# In percent a day. The stressed regime is wider, and leans toward losses.
TRUTH = {"mu": [0.05, 1.0], "sigma": [0.6, 1.5], "delta": [0.0, -2.0], "nu": [8.0, 5.0]}
STAY = np.array([0.98, 0.95])  # the chance that tomorrow has today's regime
LEVEL = 0.01
KEPT_DRAWS = 100  # from each chain, for the regimes and the value at risk


def emissions(at):
    """Return each regime's distribution of returns."""
    parameters = zip(*(np.asarray(at[name]) for name in TRUTH), strict=True)
    return [
        st.stats.restricted_mst(mu=[mu], scale=[[sigma**2]], delta=[delta], nu=nu)
        for mu, sigma, delta, nu in parameters
    ]


def transitions(stay):
    """Return the chance of each regime tomorrow, with a row for each regime today."""
    return np.eye(2) * stay[:, None] + (1 - np.eye(2)) * (1 - stay[:, None])


def long_run_shares(stay):
    leave = 1 - stay
    return leave[::-1] / leave.sum()


def simulate(n_days, rng):
    """Return the returns, and each day's regime."""
    regimes = [rng.choice(2, p=long_run_shares(STAY))]
    for _ in range(n_days - 1):
        regimes.append(rng.choice(2, p=transitions(STAY)[regimes[-1]]))
    by_regime = np.hstack([each.rvs(n_days, rng) for each in emissions(TRUTH)])
    return by_regime[np.arange(n_days), regimes], np.array(regimes)


def forward_log_likelihood(log_densities, stay):
    """Return the log-likelihood of all days, from (day, regime) log densities."""
    peaks = log_densities.max(axis=1)

    def one_day(densities, expected, matrix):
        joint = expected * densities
        return (joint[:, None] * matrix).sum(axis=0) / joint.sum(), joint.sum()

    _, likelihoods = pytensor.scan(
        one_day,
        sequences=pt.exp(log_densities - peaks[:, None]),
        outputs_info=[long_run_shares(stay), None],
        non_sequences=transitions(stay),
        return_updates=False,
    )
    return (pt.log(likelihoods) + peaks).sum()


def build_model(returns):
    with pm.Model(coords={"regime": REGIMES}) as model:
        stay = pm.Beta("stay", 10, 1, dims="regime")
        mean = pm.Normal("center", 0, 1, dims="regime")
        # The order of the regimes' widths tells them apart, so that their labels cannot switch.
        ordered = pm.distributions.transforms.ordered
        log_width = pm.Normal("log_width", 0, 1, dims="regime", transform=ordered)
        skew = pm.Normal("skew", 0, 1, dims="regime")
        nu = pm.Gamma("nu", 2, 0.1, dims="regime")
        given = st.centered(mean[:, None], pt.exp(log_width)[:, None, None], skew[:, None, None])
        mu = pm.Deterministic("mu", given["mu"][:, 0], dims="regime")
        sigma = pm.Deterministic("sigma", pt.sqrt(given["scale"][:, 0, 0]), dims="regime")
        delta = pm.Deterministic("delta", given["delta"][:, 0, 0], dims="regime")
        laws = [st.SkewT.dist(nu=nu[k], mu=mu[k], sigma=sigma[k], delta=delta[k]) for k in range(2)]
        log_densities = pt.stack([pm.logp(law, returns) for law in laws], axis=1)
        pm.Potential("returns", forward_log_likelihood(log_densities, stay))
    return model


def regime_probabilities(returns, laws, stay):
    """Return each day's probability of each regime given all the days, and tomorrow's."""
    densities = np.column_stack([law.pdf(returns[:, None]) for law in laws])
    matrix = transitions(stay)
    expected = [long_run_shares(stay)]
    filtered = []
    for today in densities:
        filtered.append(expected[-1] * today / (expected[-1] @ today))
        expected.append(filtered[-1] @ matrix)
    smoothed = np.array(filtered)
    for day in reversed(range(len(returns) - 1)):
        smoothed[day] *= matrix @ (smoothed[day + 1] / expected[day + 1])
    return smoothed, expected[-1]


def stress_and_risk(returns, at):
    """Return each day's probability of stress, and tomorrow's value at risk, for one draw."""
    laws = emissions(at)
    by_day, tomorrow = regime_probabilities(returns, laws, np.asarray(at["stay"]))
    return by_day[:, 1], -st.stats.Mixture(tomorrow, laws).ppf(LEVEL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few days and draws")
    parser.add_argument("--output", default="regimes.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 500, "tune": 500, "chains": 4}
    if options.small:
        size = {"draws": 5, "tune": 5, "chains": 1, "max_treedepth": 2}

    returns, regimes = simulate(30 if options.small else 750, np.random.default_rng(0))
    with build_model(returns):
        start = {"log_width": [-0.5, 0.5]}
        idata = pm.sample(initvals=start, nuts_sampler="pymc", random_seed=0, **size)
    print(az.summary(idata, var_names=["stay", "mu", "sigma", "delta", "nu"]))

    kept = idata.posterior.isel(draw=slice(-KEPT_DRAWS, None))
    places = np.ndindex(kept["stay"].shape[:2])
    draws = [stress_and_risk(returns, kept.isel(chain=c, draw=d)) for c, d in places]
    stress, risks = map(np.array, zip(*draws, strict=True))
    stress = stress.mean(axis=0)
    low, middle, high = np.quantile(risks, [0.05, 0.5, 0.95])
    _, true_risk = stress_and_risk(returns, TRUTH | {"stay": STAY})
    right = np.mean((stress > 0.5) == regimes)
    print(f"\nThe likelier regime is the true one on {right:.0%} of days.")
    print(f"Tomorrow's {LEVEL:.0%} value at risk is {middle:.2f}%.")
    print(f"Its 90% interval is {low:.2f}% to {high:.2f}%.")
    print(f"With the true parameters it is {true_risk:.2f}%.")

    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(7, 4), layout="constrained")
    above.plot(returns, linewidth=0.6)
    above.set(ylabel="return (%)")
    below.fill_between(
        range(len(returns)), regimes, color="0.85", step="mid", label="truly stressed"
    )
    below.plot(stress, "C3", linewidth=1, label="posterior")
    below.set(xlabel="day", ylabel="probability of stress")
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
