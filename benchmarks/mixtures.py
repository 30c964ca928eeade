"""MixedLogit against xlogit, and HierarchicalBayesLogit against R's bayesm."""

import numpy as np
import pandas as pd
from harness import best_times, installed, r_has, reference_file, report, run_r

import statsmodels_choice as smc
from statsmodels_choice._bayes.estimator import effective_size

SUPPLY = ["pf", "cl", "loc", "wk", "tod", "seas"]
BAYESM = """
d <- read.csv(file("stdin"))
people <- lapply(split(d, d$id), function(p)
  list(y = p$alt[p$choice == 1], X = as.matrix(p[, -(1:4)])))
set.seed(1)
mcmc <- list(R = 20000, keep = 2, nprint = 0)
seconds <- system.time(capture.output(out <- bayesm::rhierMnlRwMixture(
  list(p = 5, lgtdata = people), list(ncomp = 1), mcmc)))[["elapsed"]]
cat(seconds, sapply(out$nmix$compdraw[5001:10000], function(x) x[[1]]$mu))
"""


# The optima of the independent and the correlated model, from very many draws: the
# log-likelihood, then the six means and standard deviations, and their errors.
OPTIMA = {
    "independent": (
        -3878.8,
        "-1.0116 -0.2332 2.3587 1.6767 -9.7305 -9.8869 "
        "0.2232 0.4103 1.8921 1.2489 2.5025 1.6089",
        ".0393 .0262 .1356 .0981 .3479 .3366 .0204 .0252 .1299 .0971 .2011 .1903",
    ),
    "correlated": (
        -3668.0,
        "-1.1001 -0.2631 2.6692 2.0154 -10.3783 -10.5040 "
        "0.8946 0.4479 2.3101 1.6682 7.9297 7.5292",
        ".0698 .0295 .1672 .1293 .6022 .5898 .0705 .0285 .1644 .1309 .5936 .5779",
    ),
}


def distance(kind, estimates):
    """Return the worst estimate's distance from the optimum, in standard errors."""
    values, errors = (np.array(text.split(), float) for text in OPTIMA[kind][1:])
    return np.abs((estimates - values) / errors).max()


def against_xlogit(path):
    from xlogit import MixedLogit

    data = smc.wide_to_long(pd.read_csv(path), SUPPLY, [1, 2, 3, 4], "choice")

    def ours(correlated, **options):
        keywords = {"groups": "set", "alt": "alt", "panel": "id", "random": SUPPLY}
        formula = "choice ~ " + " + ".join(SUPPLY)
        model = smc.MixedLogit.from_formula(
            formula, data, correlated=correlated, **keywords
        )
        return model.fit(**options)

    def peer():
        model = MixedLogit()
        columns = data[SUPPLY], data.choice, SUPPLY, data.alt, data.set
        random = dict.fromkeys(SUPPLY, "n")
        model.fit(*columns, random, panels=data.id, n_draws=500, verbose=0)
        return model

    (slow, *times), (other, *fits) = best_times(
        peer, lambda: ours(False), lambda: ours(True), repeats=3
    )
    theirs = distance("independent", np.r_[other.coeff_[:6], abs(other.coeff_[6:])])
    for kind, fast, res in zip(OPTIMA, times, fits, strict=True):
        gap = distance(kind, np.r_[res.params[:6], res.random_sd])
        assert gap < 0.25 and abs(res.llf - OPTIMA[kind][0]) < 1.5
        report(
            f"Electricity, six {kind} normals, against xlogit's independent fit at "
            "500 draws",
            f"{fast:.2f} s and {slow:.1f} s; {gap:.2f} and {theirs:.1f} standard "
            "errors from the optimum",
            f"{slow / fast:.1f}× as fast",
        )


def against_bayesm(path):
    data = pd.read_csv(path)
    slow, *draws = run_r(BAYESM, data)
    theirs = np.reshape(draws, (-1, 10))

    def ours(priors):
        formula = "choice ~ " + " + ".join(data.columns[4:])
        model = smc.HierarchicalBayesLogit.from_formula(
            formula, data, groups="task", panel="id", priors=priors
        )
        return model.fit(20_000, 10_000, chains=1, thin=2)

    times, fits = best_times(lambda: ours({"df": 13}), lambda: ours(None), repeats=1)
    assert (abs(fits[0].params[:10] - theirs.mean(axis=0)) < fits[0].bse[:10] / 2).all()
    least = min(effective_size(one[None]) for one in theirs.T)
    for prior, fast, res in zip(("its", "our default"), times, fits, strict=True):
        size = res.ess[:10].min()
        report(
            f"Camera, a chain of 20,000 sweeps with {prior} prior, against bayesm; "
            "the worst mean",
            f"{size:.0f} effective draws in {fast:.1f} s, and {least:.0f} in "
            f"{slow:.1f} s",
            f"{size / fast / (least / slow):.0f}× the draws per second",
        )


def main():
    if (path := reference_file("electricity_wide.csv")) and installed("xlogit"):
        against_xlogit(path)
    if (path := reference_file("camera.csv")) and r_has("bayesm"):
        against_bayesm(path)


if __name__ == "__main__":
    main()
