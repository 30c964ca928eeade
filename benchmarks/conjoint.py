"""Individual Firth fits against a loop over R's brglm2, with standard errors."""

import numpy as np
import pandas as pd
from harness import best_times, r_has, reference_file, report, run_r

import statsmodels_choice as smc

PEER = """
d <- read.csv(file("stdin"))
f <- reformulate(c("0", "factor(task)", names(d)[-(1:4)]), "choice")
one <- function(p) tryCatch({
  fit <- suppressWarnings(brglm2::brglmFit(
    model.matrix(f, p), p$choice, family = poisson(), fixed_totals = p$task,
    intercept = FALSE, control = list(type = "AS_mean", maxit = 1000, slowit = SLOWIT)))
  c(fit$converged, tail(fit$coefficients, 10))
}, error = function(e) rep(0, 11))
seconds <- system.time(fits <- sapply(split(d, d$id), one))[["elapsed"]]
cat(seconds, ifelse(is.finite(fits), fits, 0))
"""


def against_brglm2(data, label, slowit):
    slow, *numbers = run_r(PEER.replace("SLOWIT", str(slowit)), data)
    theirs = np.reshape(numbers, (-1, 11))

    def ours():
        formula = "choice ~ " + " + ".join(data.columns[4:])
        model = smc.ConditionalLogitFirth.from_formula(
            formula, data, groups="task", panel="id"
        )
        return model.fit_individual()

    (fast,), (res,) = best_times(ours)
    assert res.converged.all()
    same = abs(res.individual_params - theirs[:, 1:]).max(axis=1) < 1e-3
    done = theirs[:, 0] == 1
    # Where both converge but differ, the peer must be on a lower peak.
    higher = 0
    for i in np.flatnonzero(done & ~same):
        own = data[data.id == same.index[i]]
        model = smc.ConditionalLogitFirth(own.choice, own.iloc[:, 4:], groups=own.task)
        higher += model.loglike(theirs[i, 1:]) > res.individual_llf_penalized.iloc[i]
    assert same[done].mean() > 0.9
    report(
        f"Camera, 332 individual Firth fits, against a loop over brglm2{label}",
        f"{fast:.2f} s and {slow:.0f} s; brglm2 fails on {(~done).sum()}, ends lower "
        "on "
        f"{(done & ~same).sum() - higher} and higher on {higher}",
        f"{slow / fast:.0f}× as fast",
    )


def main():
    if (path := reference_file("camera.csv")) and r_has("brglm2"):
        against_brglm2(pd.read_csv(path), "", 1)
        against_brglm2(pd.read_csv(path), " with halved steps", 0.5)


if __name__ == "__main__":
    main()
