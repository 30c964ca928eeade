"""MixedLogit against xlogit, and HierarchicalBayesLogit against R's bayesm."""

import numpy as np
import pandas as pd
from harness import best_times, installed, r_has, reference_file, report, run_r

import statsmodels_choice as smc
from statsmodels_choice.estimation.chains import effective_size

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


def against_xlogit(path):
    from xlogit import MixedLogit

    data = smc.wide_to_long(pd.read_csv(path), SUPPLY, [1, 2, 3, 4], "choice")

    def ours():
        keywords = {"groups": "set", "alt": "alt", "panel": "id", "random": SUPPLY}
        formula = "choice ~ " + " + ".join(SUPPLY)
        return smc.MixedLogit.from_formula(formula, data, **keywords).fit()

    def peer():
        model = MixedLogit()
        columns = data[SUPPLY], data.choice, SUPPLY, data.alt, data.set
        random = dict.fromkeys(SUPPLY, "n")
        model.fit(*columns, random, panels=data.id, n_draws=500, verbose=0)
        return model

    (fast, slow), (res, other) = best_times(ours, peer, repeats=3)
    # The two use different draws, so they agree only up to simulation noise.
    noise = res.simulation_noise().noise[:6]
    assert res.converged
    assert (abs(res.params[:6] - other.coeff_[:6]) < 3 * 2**0.5 * noise).all()
    report(
        "Electricity, six normals, 500 draws, against xlogit",
        f"{fast:.2f} s and {slow:.1f} s",
        f"{slow / fast:.1f}× as fast",
    )


def against_bayesm(path):
    data = pd.read_csv(path)
    slow, *draws = run_r(BAYESM, data)
    theirs = np.reshape(draws, (-1, 10))

    def ours():
        formula = "choice ~ " + " + ".join(data.columns[4:])
        model = smc.HierarchicalBayesLogit.from_formula(
            formula, data, groups="task", panel="id"
        )
        return model.fit(20_000, 10_000, chains=1, thin=2)

    (fast,), (res,) = best_times(ours, repeats=1)
    assert (abs(res.params[:10] - theirs.mean(axis=0)) < res.bse[:10] / 2).all()
    sizes = res.ess[:10].min(), min(effective_size(one[None]) for one in theirs.T)
    report(
        "Camera, one chain of 20,000 sweeps, against bayesm; the worst mean",
        f"{sizes[0]:.0f} effective draws in {fast:.1f} s, and {sizes[1]:.0f} in "
        f"{slow:.1f} s",
        f"{sizes[0] / fast / (sizes[1] / slow):.0f}× the draws per second",
    )


def main():
    if (path := reference_file("electricity_wide.csv")) and installed("xlogit"):
        against_xlogit(path)
    if (path := reference_file("camera.csv")) and r_has("bayesm"):
        against_bayesm(path)


if __name__ == "__main__":
    main()
