"""A random regret model on one block: a logit whose utility is minus regret.

`x` holds differences from the chosen row, shape (K, J - 1, n). The columns that
`Form.columns` does not list enter utility linearly.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Floats, Ints
from . import logit
from . import regret_curves as curves


class Form(NamedTuple):
    """The kind of curve, the columns it applies to, and the reference set size."""

    kind: str
    columns: Ints
    size: float | None

    def factor(self, x: Floats) -> float:
        """Return the factor on regret in the sets of a block."""
        return 1.0 if self.size is None else self.size / (x.shape[1] + 1)

    def attributes(self, x: Floats) -> Floats:
        """Return the regret attributes of all rows, the chosen one first."""
        out = np.zeros((len(self.columns), x.shape[1] + 1, x.shape[2]))
        out[:, 1:] = x[self.columns]
        return out

    def sums(self, params: Floats, x: Floats, order: int) -> list[Floats]:
        """Return each row's regret by attribute, and its derivatives, unscaled."""
        beta, shape = params[self.columns], params[len(x) :]
        return curves.sums(self.kind, self.attributes(x), beta, shape, order)

    def contrast(self, regret: Floats, x: Floats) -> Floats:
        """Turn regret (..., J, n) into utility relative to the chosen row."""
        out = regret[..., :1, :] - regret[..., 1:, :]
        return out if self.size is None else out * self.factor(x)


def linearized(x: Floats, form: Form, signs: Floats) -> Floats:
    """Return the design under which a logit is the pure regret model."""
    out = x.copy()
    out[form.columns] = form.contrast(curves.pure_sums(form.attributes(x), signs), x)
    return out


def _utilities(
    params: Floats, x: Floats, offset: Floats | None, form: Form, regret: Floats
) -> Floats:
    linear = params[: len(x)].copy()
    linear[form.columns] = 0
    return logit.utilities(linear, x, offset) + form.contrast(regret.sum(axis=0), x)


def utilities(params: Floats, x: Floats, offset: Floats | None, form: Form) -> Floats:
    """Return the utility of each other row, less that of the chosen one."""
    return _utilities(params, x, offset, form, form.sums(params, x, 0)[0])


def _gradient(params: Floats, x: Floats, form: Form, sums: list[Floats]) -> Floats:
    out = np.empty((len(params), *x.shape[1:]))
    out[: len(x)] = x
    out[form.columns] = form.contrast(sums[1], x)
    if shapes := len(params) - len(x):
        out[len(x) :] = form.contrast(
            sums[2].sum(axis=0) if shapes == 1 else sums[2], x
        )
    return out


def set_scores(params: Floats, x: Floats, offset: Floats | None, form: Form) -> Floats:
    """Return the score of each set, shape (parameters, n)."""
    sums = form.sums(params, x, 1)
    _, p = logit.softmax(_utilities(params, x, offset, form, sums[0]))
    return logit.set_scores(_gradient(params, x, form, sums), p)


def derivatives(
    params: Floats,
    x: Floats,
    offset: Floats | None,
    weight: Floats | None,
    form: Form,
    order: int,
) -> tuple[Floats, ...]:
    """Return the log-likelihood and its first `order` derivatives."""
    sums = form.sums(params, x, order)
    loglike, p = logit.softmax(_utilities(params, x, offset, form, sums[0]))
    value = logit.total(loglike, weight)
    if order == 0:
        return (value,)
    gradient = _gradient(params, x, form, sums)
    if order == 1:
        return value, logit.total(logit.set_scores(gradient, p), weight)
    score, hessian = logit.score_and_hessian(gradient, p, weight)
    # Regret is curved, so its second derivatives enter, weighted by the residuals.
    residual = np.vstack([-p.sum(axis=0), p]) * form.factor(x)
    residual = (residual if weight is None else residual * weight).ravel()
    second = sums[2:] if form.kind == "classic" else sums[3:]
    bends = [logit.cross(part.reshape(len(part), -1), residual) for part in second]
    own = form.columns
    hessian[own, own] += bends[0]
    if len(params) > len(x):
        shape = np.broadcast_to(np.arange(len(x), len(params)), own.shape)
        hessian[own, shape] += bends[1]
        hessian[shape, own] += bends[1]
        np.add.at(hessian, (shape, shape), bends[2])
    return value, score, hessian
