"""Bayes and the choice of classes on a conjoint study, against bayesm and lcl-choice.

The argument is the peer's module, lcl; without one, Bayes runs against R's bayesm.
"""

import contextlib
import io
import sys
import warnings

import numpy as np
from harness import best_times, installed, r_has, report, run_r
from studies import conjoint

import statsmodels_choice as smc
from statsmodels_choice._bayes.estimator import effective_size

NAME = "A conjoint study of 800 people and 21 terms"
CLASSES = range(1, 7)
LEAST_EFFECTIVE = 20  # A smaller effective size is too uncertain to divide by.
BAYESM = """
d <- read.csv(file("stdin"))
people <- lapply(split(d, d$id), function(p)
  list(y = p$alt[p$choice == 1] + 1, X = as.matrix(p[, -(1:3)])))
set.seed(1)
mcmc <- list(R = 6000, keep = 1, nprint = 0)
seconds <- system.time(capture.output(out <- bayesm::rhierMnlRwMixture(
  list(p = 4, lgtdata = people), list(ncomp = 1), mcmc)))[["elapsed"]]
cat(seconds, sapply(out$nmix$compdraw[3001:6000], function(x) x[[1]]$mu))
"""


def against_bayesm(study):
    k = len(study.terms)
    slow, *draws = run_r(BAYESM, study.data[["id", "alt", "choice", *study.terms]])
    theirs = min(effective_size(mean[None]) for mean in np.reshape(draws, (-1, k)).T)
    (fast,), (res,) = best_times(
        lambda: study.model(smc.HierarchicalBayesLogit).fit(), repeats=1
    )
    ours = res.ess[:k].min()
    state = "converged" if res.converged else "not converged"
    ratio = f"{ours / fast / (theirs / slow):.0f}× the draws per second"
    if theirs < LEAST_EFFECTIVE:
        ratio = "bayesm has not converged"
    report(
        f"{NAME}, the default Bayes fit against 6,000 sweeps of bayesm; the worst mean",
        f"{ours:.0f} effective draws in {fast:.0f} s ({state}; R-hat up to "
        f"{res.rhat.max():.3f}, at least {res.ess.min():.0f} for every parameter), "
        f"and {theirs:.0f} in {slow:.0f} s",
        ratio,
    )


def against_lcl(study):
    import lcl

    def ours():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Tastes vary within any of these classes.
            return smc.select_classes(study.model(smc.LatentClassMNL), CLASSES)

    def peer():
        ids = lcl.ChoiceIds(alt="alt", case="set", panel="id", choice="choice")
        formula = "choice ~ " + " + ".join(study.terms)
        options = lcl.Options(fit=lcl.FitOptions(starts=10))
        llfs = []
        for n in CLASSES[1:]:
            spec = lcl.LCLSpec(ids=ids, utility_formula=formula, classes=n)
            with contextlib.redirect_stdout(io.StringIO()):
                res = lcl.fit(study.data, spec, options=options)
            llfs.append(float(res.em_res.unconditional_loglik))
        return llfs

    (fast, slow), (selection, theirs) = best_times(ours, peer, repeats=1)
    gains = selection.table["llf"].to_numpy()[1:] - theirs
    report(
        f"{NAME}, `select_classes` for 1 to 6 classes against lcl-choice's 10 starts "
        "for 2 to 6",
        f"{fast:.0f} s and {slow:.0f} s; our log-likelihoods are higher by "
        f"{gains.min():.1f} to {gains.max():.1f}",
        f"{slow / fast:.1f}× as fast",
    )


def main():
    if sys.argv[1:] == ["lcl"]:
        if installed("lcl"):
            against_lcl(conjoint())
    elif r_has("bayesm"):
        against_bayesm(conjoint())


if __name__ == "__main__":
    main()
