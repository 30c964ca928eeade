"""Which coefficients of a mixed logit are random, and its parameters' order."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._messages import listing, suggestion
from ..._typing import Floats
from ...data.formula.design import Design
from ...data.formula.terms import check_width
from ...exceptions import IdentificationError
from ...kernels.mixed import Mixing

MAX_RANDOM = 100
_SIGNS = {"lognormal": 1.0, "negative lognormal": -1.0}
_KINDS = ("normal", *_SIGNS, "uniform", "triangular")
_ALIASES = {"n": "normal", "ln": "lognormal", "u": "uniform", "t": "triangular"} | {
    f"{minus}{name}": "negative lognormal"
    for minus in ("-", "neg", "neg ", "negative ")
    for name in ("ln", "lognormal")
}


def _kind(name: str, value: Any) -> str:
    text = str(value).lower().replace("log-normal", "lognormal").replace("_", " ")
    if (kind := _ALIASES.get(text, text)) not in _KINDS:
        raise ValueError(
            f"random[{name!r}] is {value!r}, which is not one of {listing(_KINDS)}."
        )
    return kind


def read_random(random: Any, design: Design) -> dict[str, str]:
    """Return the distribution of each random column, in the design's order."""
    if not isinstance(random, Mapping):
        names = [random] if isinstance(random, str) else random
        names = design.names if random is True else names
        random = dict.fromkeys(names if isinstance(names, Iterable) else (), "normal")
    if not random:
        raise ValueError(
            "Name the random coefficients, as in "
            f"random={{{design.names[0]!r}: 'normal'}}. With none, use "
            "ConditionalLogit."
        )
    kinds: dict[int, str] = {}
    for name, value in random.items():
        for at in design.find(name, "random"):
            if kinds.setdefault(at, _kind(name, value)) != _kind(name, value):
                raise ValueError(
                    f"random gives {design.names[at]!r} two distributions."
                )
    if len(kinds) > MAX_RANDOM:
        raise ValueError(
            f"{len(kinds)} coefficients are random; the limit is {MAX_RANDOM}."
        )
    return {design.names[at]: kinds[at] for at in sorted(kinds)}


def read_correlated(
    correlated: Any, random: dict[str, str], design: Design
) -> list[str]:
    """Return the columns whose coefficients are correlated, in the design's order."""
    if isinstance(correlated, bool | np.bool_) or correlated is None:
        names = list(random) if correlated else []
    elif isinstance(correlated, Iterable) and not isinstance(correlated, str):
        marked = {at for name in correlated for at in design.find(name, "correlated")}
        names = [design.names[at] for at in sorted(marked)]
    else:
        raise TypeError("correlated must be True, False or a list of random terms.")
    if other := [name for name in names if "normal" not in random.get(name, "")]:
        raise ValueError(
            f"Only normal and lognormal coefficients can be correlated, and "
            f"{listing(other)} is neither. List those that are, as correlated=[...]."
        )
    return names if len(names) > 1 else []


def read_money(wtp_space: Any, design: Design) -> int | None:
    """Return the position of the cost column."""
    if wtp_space is None or wtp_space is False:
        return None
    if wtp_space not in design.names:
        raise ValueError(
            f"wtp_space must name the cost term, and {wtp_space!r} is not a column of "
            f"the model. {suggestion(wtp_space, design.names)}"
        )
    at, inputs = design.names.index(wtp_space), design.column_inputs()
    pairs = zip(design.names, inputs, strict=True)
    if others := [
        name for name, used in pairs if used & inputs[at] and name != wtp_space
    ]:
        raise ValueError(
            f"The cost also enters through {listing(others)}, so money has no single "
            "marginal utility. WTP space needs one cost term."
        )
    return at


class Layout:
    """The means of all columns, then each random column's spread or Cholesky row."""

    def __init__(
        self,
        columns: list[str],
        random: dict[str, str],
        correlated: list[str],
        money: int | None,
    ) -> None:
        self.k, self.names = len(columns), list(columns)
        self.columns = np.array([columns.index(name) for name in random])
        self.shapes = ["normal" if "normal" in k else k for k in random.values()]
        target, source = list(range(self.k)), [0] * self.k
        for name in random:
            linked = name in correlated
            for other in correlated[: correlated.index(name) + 1] if linked else [name]:
                self.names.append(f"chol.{name}:{other}" if linked else f"sd.{name}")
                target.append(columns.index(name))
                source.append(1 + list(random).index(other))
        check_width(len(self.names), "The random coefficients")
        sign = np.array([_SIGNS.get(random.get(name, ""), 0.0) for name in columns])
        self.mixing = Mixing(np.array(target), np.array(source), sign, money)
        self.diagonal = np.append(-1, self.columns)[source] == target

    def covariance(self, params: Floats) -> Floats:
        """Return the covariance of the random indices."""
        root = self.mixing.loading(params)[self.columns, 1:]
        return root @ root.T

    def moments(self, params: Floats) -> tuple[Floats, Floats]:
        """Return the mean and standard deviation of every taste."""
        loading, sign = self.mixing.loading(params), self.mixing.sign
        variance, mean = (loading[:, 1:] ** 2).sum(axis=1), loading[:, 0].copy()
        sd, log = np.sqrt(variance), sign != 0
        with np.errstate(all="ignore"):
            mean[log] = sign[log] * np.exp(mean[log] + variance[log] / 2)
            sd[log] = np.abs(mean[log]) * np.sqrt(np.expm1(variance[log]))
        return mean, sd

    def mean_coefficients(self, params: Floats) -> Floats:
        """Return the mean of every utility coefficient."""
        mean, (sign, m) = self.moments(params)[0], self.mixing[2:]
        if m is None:
            return mean
        # The mean of a product of two normal or lognormal tastes.
        root = self.mixing.loading(params)[:, 1:]
        cov, log = root @ root[m], sign != 0
        scale = np.where(log, mean, 1.0) * (mean[m] if log[m] else 1.0)
        with np.errstate(all="ignore"):
            out = -mean * mean[m] - scale * np.where(log & log[m], np.expm1(cov), cov)
        out[m] = mean[m]
        return out

    def check_held(self, held: Floats) -> None:
        """Refuse to leave free what a Cholesky column of zero makes redundant."""
        source = self.mixing.source
        for i in np.flatnonzero(self.diagonal & (held == 0)):
            if len(loose := np.flatnonzero((source == source[i]) & np.isnan(held))):
                raise IdentificationError(
                    f"With {self.names[i]!r} at zero, "
                    f"{listing(self.names[j] for j in loose)} is not identified. Fix "
                    "it "
                    "at zero too, or take the term out of random=."
                )

    def upright(self, params: Floats) -> Floats:
        """Turn each negative standard deviation round, with its Cholesky column."""
        signs = np.append(1.0, np.where(params[self.diagonal] < 0, -1.0, 1.0))
        return params * signs[self.mixing.source]
