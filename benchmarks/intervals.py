"""Padé against exact profile intervals, on the camera data (see docs/validation.md)."""

import pandas as pd
from harness import best_times, reference_file, report

import statsmodels_choice as smc


def main():
    if not (path := reference_file("camera.csv")):
        return
    data = pd.read_csv(path)
    formula = "choice ~ " + " + ".join(data.columns[4:])
    model = smc.ConditionalLogit.from_formula(formula, data, groups="task", panel="id")
    res = model.fit()
    (fast, slow), (pade, exact) = best_times(
        lambda: res.conf_int(method="pade"),
        lambda: res.conf_int(method="profile"),
        repeats=15,
    )
    assert set(pade.attrs["method"].values()) == {("pade", "pade")}
    error = ((pade - exact).abs().max(axis=1) / (exact[1] - exact[0])).max()
    report(
        "Camera logit, ten intervals, Padé against exact",
        f"{fast:.3f} s and {slow:.3f} s; limits differ by {error:.0e} of the width",
        f"{slow / fast:.1f}× as fast",
    )


if __name__ == "__main__":
    main()
