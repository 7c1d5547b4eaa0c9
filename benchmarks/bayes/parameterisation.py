"""ESS per gradient of one CFUST posterior, sampled in three sets of coordinates."""

import argparse

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph import graph_replace

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.bayes.tensors import diagonal, invert_lower, product
from benchmarks.report import table
from pymc_skewt.bayes.nuts import dense_nuts
from pymc_skewt.bayes.sampling import TARGET_ACCEPT
from pymc_skewt.density import HALF_NORMAL_MEAN

HALF_NORMAL_VARIANCE = 1 - HALF_NORMAL_MEAN**2
COORDINATES = ("mu, Sigma", "centre, Sigma", "centre, total scale")


def lower_factor(packed, p):
    rows, columns = np.tril_indices(p)
    entries = pt.switch(rows == columns, pt.exp(packed), packed)
    return pt.zeros((packed.type.shape[0], p, p))[:, rows, columns].set(entries)


def rewritten(fit, X, coordinates):
    """Return the posterior of `model_from_fit` in other coordinates, and its mode in them."""
    g, p, q = fit.delta_.shape
    unit = fit.prior_.delta_sd[:, None]
    centred, total = coordinates.startswith("centre"), coordinates.endswith("total scale")
    chol, skew = np.linalg.cholesky(fit.scale_) / unit, fit.delta_ / unit
    if total:  # a = L^-1 Delta, and the factor of Sigma + Var|U| Delta Delta'
        skew = np.linalg.solve(chol, skew)
        chol = chol @ np.linalg.cholesky(np.eye(p) + HALF_NORMAL_VARIANCE * skew @ skew.mT)
    chol[:, range(p), range(p)] = np.log(chol[:, range(p), range(p)])
    start = {
        "weights": fit.weights_,
        "raw_nu": np.log(fit.nu_ - fit.prior_.nu_lower),
        "raw_mu": (fit.mu_ + centred * HALF_NORMAL_MEAN * fit.delta_.sum(axis=-1)) / unit.T,
        "raw_chol": chol[:, *np.tril_indices(p)],
        "raw_skew": skew,
    }

    natural = remove_value_transforms(st.bayes.model_from_fit(fit, X))
    with pm.Model(coords={"component": range(g), "skew": range(q), "feature": range(p)}) as model:
        weights = pm.Dirichlet("weights", np.ones(g), dims="component")
        raw_nu, raw_mu, raw_chol, skew = (
            pm.Flat(name, shape=start[name].shape) for name in list(start)[1:]
        )
        # As data, the choice of coordinates needs no compilation of its own.
        centred, total = pm.Data("centred", float(centred)), pm.Data("total", float(total))
        chol, powers = lower_factor(raw_chol, p), np.arange(p, 0, -1)
        log_jacobian = raw_nu.sum() + pt.log(diagonal(chol)).sum()
        growth = np.eye(p) + total * HALF_NORMAL_VARIANCE * product(skew, skew.mT)
        shrink = invert_lower(pt.linalg.cholesky(growth))
        chol = product(chol, shrink)
        skew = pt.switch(total, product(chol, skew), skew)
        log_jacobian += (powers * pt.log(diagonal(shrink))).sum()
        log_jacobian += ((powers + total * q) * pt.log(diagonal(chol))).sum()
        delta = unit * skew
        mu = unit.T * raw_mu - centred * HALF_NORMAL_MEAN * delta.sum(axis=-1)
        values = {
            "weights": weights,
            "nu": pm.Deterministic("nu", fit.prior_.nu_lower + pt.exp(raw_nu), dims="component"),
            "mu": pm.Deterministic("mu", mu, dims=("component", "feature")),
            "delta": pm.Deterministic("delta", delta, dims=("component", "feature", "skew")),
            "scale": product(unit * chol, (unit * chol).mT),
        }
        replacements = {value: values[value.name] for value in natural.value_vars}
        pm.Potential("density", graph_replace(natural.logp(), replacements) + log_jacobian)
    return model, start


def measure(case, coordinates, draws):
    family, X, _ = cases.load(case)
    fit = cases.map_fit(X, family)
    model, start = rewritten(fit, X, coordinates)
    cells = [case, coordinates]
    for dense in (False, True):
        settings = {"model": model, "target_accept": TARGET_ACCEPT}
        step = (
            dense_nuts(start=start, compile_kwargs={}, **settings) if dense else pm.NUTS(**settings)
        )
        idata = pm.sample(
            draws,
            tune=draws,
            chains=2,
            cores=1,
            step=step,
            initvals=start,
            model=model,
            var_names=list(cases.PARAMETERS),
            random_seed=0,
            quiet=True,
            compute_convergence_checks=False,
        )
        _, ess = cases.worst_rhat_and_ess(st.bayes.relabel(idata), cases.PARAMETERS)
        per_thousand = 1000 * ess / cases.gradients(idata)
        cells.append(f"{per_thousand:.1f} ({cases.divergent_share(idata):.1%})")
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--cases", nargs="+", choices=["cfust", "ais"], default=["cfust", "ais"])
    options = parser.parse_args()
    table(
        "Smallest ESS for 1000 gradients, and the share of divergent draws",
        ["Case", "Coordinates", "Diagonal mass matrix", "Dense mass matrix"],
        (measure(case, c, options.draws) for case in options.cases for c in COORDINATES),
    )


if __name__ == "__main__":
    main()
