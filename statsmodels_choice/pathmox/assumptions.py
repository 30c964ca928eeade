"""Check the variance that F and Λ assume, on the rows of one split."""

import numpy as np
from scipy import special

from .._typing import Floats, Mask
from .scan import Moments

# Each of the checks accuses this share of sound samples.
_LEVEL = 0.01
REMEDY = "Pass cov_type='robust', and panel= if people have several rows."


def _after_split(moments: Moments, left: Mask, counts: Floats) -> tuple[Floats, Floats]:
    """Return squared residuals from the children's own fits, and their leverages."""
    squares, leverage = np.empty((2, len(left)))
    for side in (left, ~left):
        a, b = moments.a[:, side], moments.b[side]
        solved = np.linalg.pinv(a @ a.T, 1e-10, hermitian=True) @ a
        leverage[side] = (a * solved).sum(axis=0) / counts[side]
        squares[side] = (b - (a @ b) @ solved) ** 2 / counts[side]
    return squares / (1 - leverage).clip(1e-6), leverage


def _trend(squares: Floats, values: Floats, counts: Floats) -> tuple[float, float]:
    """Return Koenker's z for a trend in the variance, and the ratio of its ends."""
    total = counts.sum()
    x, y = (v - counts @ v / total for v in (values, squares))
    if np.ptp(values) <= 1e-9 * np.abs(values).max() or not y.any():
        return 0.0, 1.0
    z = counts @ (x * y) / np.sqrt((counts @ x**2) * (counts @ y**2) / total)
    low, high = (np.average(squares[s], weights=counts[s]) for s in (x <= 0, x > 0))
    ratio = max(low, high) / min(low, high) if min(low, high) > 0 else np.inf
    return abs(float(z)), ratio


def _fold(ratio: float) -> str:
    return f"{ratio:.3g}-fold" if np.isfinite(ratio) else "from zero to more"


def violation(
    moments: Moments,
    left: Mask,
    counts: Floats,
    columns: dict[str, Floats],
    weights: Floats | None,
    known_scale: bool,
) -> str | None:
    """Describe clear evidence against the family's variance, if there is any."""
    squares, leverage = _after_split(moments, left, counts)
    total = counts.sum()
    if weights is not None:
        z, ratio = _trend(squares, weights, counts)
        if z > -special.ndtri(_LEVEL / 2):
            return (
                "the weights do not act as inverse variances (the weighted residuals' "
                f"variance differs {_fold(ratio)} between high and low weights, as "
                "with survey weights)"
            )
    if known_scale:
        dispersion = counts @ squares / total
        error = np.sqrt(counts @ (squares - dispersion) ** 2) / total
        if dispersion > 1 - special.ndtri(_LEVEL) * error:
            cause = "" if weights is None else ", with these weights"
            return f"the dispersion is {dispersion:.3g}{cause}, where the family has 1"
    suspects = {
        "the two sides": left.astype(float),
        "usual and unusual rows": np.sqrt(leverage),
    } | {f"high and low {name!r}": values for name, values in columns.items()}
    found = {name: _trend(squares, v, counts) for name, v in suspects.items()}
    name = max(found, key=lambda key: found[key][0])
    if found[name][0] > -special.ndtri(_LEVEL / 2 / len(found)):
        return (
            "the rows have unequal variances (the residuals' variance differs "
            f"{_fold(found[name][1])} between {name})"
        )
    return None
