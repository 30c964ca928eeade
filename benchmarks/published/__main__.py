"""Refit other packages' published examples, and compare the figures.

Usage: python -m benchmarks.published [words]

With no arguments it rewrites the table in docs/published.md. Words select examples,
and only print. It fails if an example that should match does not.
"""

import json
import re
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime

from . import apollo, biogeme, larch_and_stata, r_packages  # noqa: F401
from .registry import EXAMPLES, FOLDER, ROOT

HEADER = "| Example | Model | Their llf | Ours | Estimates | Errors | Why they differ |"
CANNOT = {
    "biogeme_b14": "Nests with a sampling correction",
    "biogeme_b18a": "Ordered logit",
    "mlogit_heterosc": "A scale for each alternative",
    "mlogit_probit": "Multinomial probit",
    "stata_nonnormalized": "Non-normalised nests",
}
LLF_TOLERANCE = 1e-3
SEARCH_TOLERANCE = 0.02
"""In standard errors: how far from the optimum a source's own search may have ended."""
ERROR_TOLERANCE = 0.01


def half_digit(printed):
    """Return the most that rounding can have changed a printed number."""
    mantissa, _, exponent = f"{printed!r}".partition("e")
    return 0.5 * 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))


def beyond_rounding(ours, printed):
    return max(abs(ours - printed) - half_digit(printed), 0.0)


def estimate_and_error(res, name):
    """Return a parameter or a function of them, with the delta method's error."""
    if not callable(name):
        return res.params[name], res.bse[name]

    def value(params):
        return name(pd.Series(params, res.params.index))

    params = res.params.to_numpy()
    gradient = approx_fprime(params, value, centered=True).ravel()
    variance = gradient @ res.cov_params().fillna(0).to_numpy() @ gradient
    return value(params), np.sqrt(variance)


def compare(key, published):
    """Return our llf, and the largest differences in the estimates and the errors."""
    example = EXAMPLES[key]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = example.fit()
    if not res.converged:
        raise RuntimeError(f"{key} did not converge")
    estimates, errors = [], []
    for theirs, printed in published.get("estimates", {}).items():
        name = example.names.get(theirs, theirs)
        if name is None:  # It has no counterpart.
            continue
        estimate, error = estimate_and_error(res, name)
        estimates.append(beyond_rounding(estimate, printed) / error)
        if their_error := published.get("errors", {}).get(theirs):
            errors.append(beyond_rounding(error, their_error) / their_error)
    return res.llf, pd.Series(estimates).max(), pd.Series(errors).max()


def matches(published, llf, estimates, errors):
    theirs = published["llf"]
    return not (
        (theirs is not None and beyond_rounding(llf, theirs) > LLF_TOLERANCE)
        or estimates > SEARCH_TOLERANCE
        or errors > ERROR_TOLERANCE
    )


def cell(value, form):
    return "" if pd.isna(value) else format(value, form).replace("-", "−")


def row(key, published, llf, estimates, errors):
    example, theirs = EXAMPLES[key], published["llf"]
    cells = [
        key.replace("_", " ", 1),
        example.model,
        cell(None if theirs is None else round(theirs, 3), ".10g"),
        cell(llf, ".3f"),
        cell(estimates, ".3f"),
        cell(errors, ".1%"),
        example.why,
    ]
    return "| " + " | ".join(cells) + " |"


def main():
    words = sys.argv[1:]
    entries = json.loads((FOLDER / "examples.json").read_text("utf-8"))
    published = {k: v["published"] for k, v in entries.items() if k != "_about"}
    if unknown := set(published) - set(EXAMPLES) - set(CANNOT):
        sys.exit(f"No model is written for {sorted(unknown)}")
    keys = [key for key in published if key in EXAMPLES]
    keys = [key for key in keys if not words or any(word in key for word in words)]
    table, failed = [HEADER, "|---" * 7 + "|"], []
    pool = joblib.Parallel(1 if words else -1, return_as="generator")
    found = pool(joblib.delayed(compare)(key, published[key]) for key in keys)
    for key, figures in zip(keys, found, strict=True):
        table.append(row(key, published[key], *figures))
        print(table[-1], flush=True)
        if not EXAMPLES[key].why and not matches(published[key], *figures):
            failed.append(key)
    if failed:
        sys.exit(f"These should match, and do not: {', '.join(failed)}")
    if not words:
        for key, model in CANNOT.items():
            llf = cell(published[key]["llf"], ".10g")
            name = key.replace("_", " ", 1)
            table.append(f"| {name} | {model} | {llf} | | | | Not in this package. |")
        page = ROOT / "docs" / "published.md"
        pattern = re.compile("(?<=<!-- published -->\n).*?(?=<!-- end -->)", re.DOTALL)
        text = "\n" + "\n".join(table) + "\n\n"
        page.write_text(pattern.sub(lambda _: text, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
