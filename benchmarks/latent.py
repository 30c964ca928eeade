"""The latent class logit against lcl-choice, from the data to standard errors."""

import contextlib
import io

import numpy as np
import pandas as pd
from harness import best_times, installed, reference_file, report

import statsmodels_choice as smc

ATTRIBUTES = ["pf", "cl", "loc", "wk", "tod", "seas"]
FORMULA = "choice ~ " + " + ".join(ATTRIBUTES)


def ours(data):
    keywords = {"groups": "set", "alt": "alt", "panel": "id", "n_classes": 4}
    res = smc.LatentClassMNL.from_formula(FORMULA, data, **keywords).fit(
        cov_type="cluster"
    )
    assert res.bse.notna().all()
    return res.llf


def peer(data):
    import lcl

    ids = lcl.ChoiceIds(alt="alt", case="set", panel="id", choice="choice")
    spec = lcl.LCLSpec(ids=ids, utility_formula=FORMULA, classes=4)
    with contextlib.redirect_stdout(io.StringIO()):
        res = lcl.fit(data, spec, options=lcl.Options(fit=lcl.FitOptions(starts=10)))
    return float(res.em_res.unconditional_loglik)


def main():
    if not (path := reference_file("electricity_wide.csv")) or not installed("lcl"):
        return
    data = smc.wide_to_long(pd.read_csv(path), ATTRIBUTES, [1, 2, 3, 4], "choice")
    peer(data)  # Compile it.
    (fast, slow), llfs = best_times(lambda: ours(data), lambda: peer(data), repeats=3)
    np.testing.assert_allclose(llfs, -4138.637, atol=0.005)
    report(
        "Electricity, 4 classes: our default search against lcl-choice's 10 starts",
        f"{fast:.2f} s and {slow:.2f} s",
        f"{slow / fast:.1f}× as fast",
    )


if __name__ == "__main__":
    main()
