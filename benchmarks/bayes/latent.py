"""The smallest ESS per second, against the same model written with latent variables.

Both have the same prior and coordinates for the parameters, the same start and the same
relabelling. The latent model sums the component labels out, and its skewing variables are
non-centred. Times are CPU seconds of tuning and sampling, without compilation.
"""

import argparse
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.bayes.tensors import diagonal, invert_lower
from benchmarks.report import at_least, number, table
from pymc_skewt.bayes.parameters import Unknowns, coordinates
from pymc_skewt.bayes.samplers.chains import TARGET_ACCEPT
from pymc_skewt.bayes.samplers.curvature import compile_at, dense_nuts
from pymc_skewt.bayes.starts import parameters_of
from pymc_skewt.model.structure import Structure

TARGET_RATIO = 10


def latent_model(fit, X):
    """Y = mu + (Delta U + E) / sqrt(W), with one U and one W for each row."""
    values = np.asarray(X)
    n, p = values.shape
    structure = Structure.from_options(fit.n_components, p, fit.family, None, "free", "full")
    with pm.Model(coords=coordinates(structure, None)) as model:
        unknowns = Unknowns(structure, fit.prior_, None, parameters_of(fit))
        weights, nu, mu, scale, delta = unknowns.add_to_model().values()
        u = pm.HalfNormal("u", shape=(n, structure.q))
        w = pm.HalfFlat("w", shape=n)  # its prior depends on the component
        chol = pt.linalg.cholesky(scale)
        noise = (values - mu[:, None]) * pt.sqrt(w)[:, None] - u @ delta.mT
        joint = (
            (pt.log(weights) - pt.log(diagonal(chol)).sum(axis=-1))[:, None]
            + pm.logp(pm.Gamma.dist(nu[:, None] / 2, nu[:, None] / 2), w)
            + p / 2 * pt.log(w)
            - pt.square(noise @ invert_lower(chol).mT).sum(axis=-1) / 2
        )
        pm.Potential("y", pt.logsumexp(joint, axis=0).sum())
    return model


def run(fit, model, dense, options):
    start = st.bayes.starting_values(fit, model, dict.fromkeys({"u", "w"} & {*model.named_vars}))
    if dense:
        step = dense_nuts(model, compile_at(model, start, {}), target_accept=TARGET_ACCEPT)
    else:
        step = pm.NUTS(model=model, target_accept=TARGET_ACCEPT)
    clock = []
    idata = pm.sample(
        options.draws,
        tune=options.draws,
        chains=options.chains,
        cores=1,
        step=step,
        initvals=start,
        model=model,
        var_names=[*cases.PARAMETERS, "scale"],
        callback=lambda **_: clock.append(time.process_time()),
        random_seed=0,
        quiet=True,
        compute_convergence_checks=False,
    )
    idata = st.bayes.relabel(idata, start, column_dim="skew" if fit.family == "cfust" else None)
    rhat, ess = cases.worst_rhat_and_ess(idata, cases.PARAMETERS)
    seconds = clock[-1] - clock[0]
    per_draw = cases.gradients(idata) / (options.draws * options.chains)
    return ess / seconds, [f"{rhat:.3f}", number(ess), number(per_draw), number(seconds)]


def rows(options):
    for case in options.cases:
        family, X, _ = cases.load(case)
        fit = cases.map_fit(X, family)
        theirs, cells = run(fit, latent_model(fit, X), False, options)
        yield [case, "latent", *cells, number(theirs)]
        ours, cells = run(fit, st.bayes.model_from_fit(fit, X), True, options)
        yield [case, "`mixture_model`", *cells, number(ours), at_least(ours / theirs, TARGET_RATIO)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    skewed = [case for case in cases.CASES if case != "symmetric"]
    parser.add_argument("--cases", nargs="+", choices=skewed, default=["cfust", "ais"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=2)
    table(
        "The worst of weights, mu, delta and nu",
        ["Case", "Model", "R-hat", "ESS", "Gradients a draw", "CPU s", "ESS a second", "Ratio"],
        rows(parser.parse_args()),
    )


if __name__ == "__main__":
    main()
