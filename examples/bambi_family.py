"""Give Bambi a skew-t family, and regress the athletes' ferritin on their sex and lean mass."""

import argparse

import arviz as az
import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np

import pymc_skewt as st


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="bambi_family.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 10, "tune": 10, "chains": 2, "max_treedepth": 2} if options.small else {}

    likelihood = bmb.Likelihood(
        "SkewT", params=["mu", "sigma", "delta", "nu"], parent="mu", dist=st.SkewT
    )
    links = {"mu": "identity", "sigma": "log", "delta": "identity", "nu": "log"}
    family = bmb.Family("skewt", likelihood, links)

    # For a family of our own, Bambi's default priors assume a response of about unit size.
    athletes = st.datasets.load_ais()
    centre, spread = athletes["Fe"].mean(), athletes["Fe"].std()
    priors = {
        "Intercept": bmb.Prior("Normal", mu=centre, sigma=2.5 * spread),
        "sex": bmb.Prior("Normal", mu=0, sigma=2.5 * spread),
        "scale(LBM)": bmb.Prior("Normal", mu=0, sigma=2.5 * spread),
        "sigma": bmb.Prior("Gamma", alpha=2, beta=4 / spread),
        "delta": bmb.Prior("Normal", mu=0, sigma=spread),
        "nu": bmb.Prior("Gamma", alpha=2, beta=0.1),
    }
    model = bmb.Model("Fe ~ sex + scale(LBM)", athletes, family=family, priors=priors)
    idata = model.fit(inference_method="pymc", target_accept=0.9, random_seed=0, **size)
    print(az.summary(idata))

    model.predict(idata, kind="response", random_seed=0)
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    style = {"bins": np.linspace(-20, 260, 29), "density": True}
    ax.hist(athletes["Fe"], color="0.8", label="observed", **style)
    predicted = idata.posterior_predictive["Fe"].to_numpy().ravel()
    ax.hist(predicted, histtype="step", label="predicted", **style)
    ax.set(xlabel="ferritin", ylabel="density")
    ax.legend()
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
