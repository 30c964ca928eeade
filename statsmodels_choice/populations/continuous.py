"""Tastes with a continuous distribution, whose parameters are estimated."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from .._messages import listing
from .._typing import Floats, Ints, Mask
from ..data.blocks import Cohort
from ..data.blocks.cohort import Proposal
from ..data.formula.width import check_width
from ..exceptions import IdentificationError
from ..rules.base import Rule
from . import draws as qmc
from . import proposals
from .base import Belief
from .distributions import SIGNS
from .drawn import PREDICTION_DRAWS, Drawn
from .mixing import Mixing, at_draws, averaged
from .variation import Variation


class Continuous(Drawn):
    """The rule's parameters as means, then each random column's spread or Cholesky row.

    Attributes
    ----------
    random : dict
        The distribution of each random column.
    columns : ndarray of int
        Their positions.
    diagonal : ndarray of bool
        The parameters that are standard deviations, or on the Cholesky diagonal.
    draws : Draws
        Those of the simulated likelihood; `with_draws` sets them.
    """

    draws: qmc.Draws

    def __init__(
        self,
        rule: Rule,
        random: dict[str, str],
        correlated: list[str],
        money: int | None,
    ) -> None:
        super().__init__(rule)
        own, size = rule.names, len(rule.names)
        if money is not None and not (rule.utility_signs() == 1).all():
            raise ValueError(
                f"wtp_space needs utility that is linear in every term, and "
                f"{rule.title} is not. Leave it out."
            )
        self.random, self.correlated, self.money = random, correlated, money
        self.names, self.random_names = list(own), list(random)
        self.columns = np.array([own.index(name) for name in random])
        self.shapes = ["normal" if "normal" in k else k for k in random.values()]
        target, source = list(range(size)), [0] * size
        for name in random:
            linked = name in correlated
            for other in correlated[: correlated.index(name) + 1] if linked else [name]:
                self.names.append(f"chol.{name}:{other}" if linked else f"sd.{name}")
                target.append(own.index(name))
                source.append(1 + list(random).index(other))
        check_width(len(self.names), "The random coefficients")
        sign = np.array([SIGNS.get(random.get(name, ""), 0.0) for name in own])
        priced = np.array([money is not None and i != money for i in range(size)])
        priced[self.k :] = False
        self.mixing = Mixing(np.array(target), np.array(source), sign, money, priced)
        self.diagonal = np.append(-1, self.columns)[source] == target
        spreads = np.where(self.diagonal[size:], 0.0, -np.inf)
        self.bounds = (
            np.append(rule.bounds[0], spreads),
            np.append(rule.bounds[1], np.full(len(spreads), np.inf)),
        )

    @property
    def spreads(self) -> Mask:
        """Those on the Cholesky diagonal count too."""
        return self.diagonal

    def with_draws(self, draws: qmc.Draws) -> "Continuous":
        """Return this population, simulated with other draws."""
        other = copy.copy(self)
        other.draws, other.n_draws = draws, draws.points.shape[1]
        return other

    def redrawn(self, rng: np.random.Generator) -> "Continuous":
        """Return this population, simulated with new draws of the same kind."""
        new = qmc.Draws.make(self.draws.sequence, self.columns, self.n_draws, rng)
        return self.with_draws(new._replace(anchor=self.draws.anchor))

    def _shaped(self, z: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Turn normals (N, D, R) into draws, with the slopes of rows that change."""
        out, slopes = np.ones((len(z), 1 + z.shape[1], z.shape[2])), {}
        out[:, 1:] = z
        for d, shape in enumerate(self.shapes):
            if shape != "normal":
                out[:, 1 + d], slopes[d] = qmc.from_normal(shape, z[:, d])
        return out, slopes

    def adapted(self, params: Floats, cohort: Cohort, rough: bool = False) -> Cohort:
        """Give a cohort proposals. `rough` ones are quick, and start from its last."""
        loading = self.mixing.loading(params)[:, 1:].T

        def loglike(z: Floats, order: int) -> list[Floats]:
            draws, slopes = self._shaped(z)
            out = at_draws(params, self.mixing, self.rule, draws, cohort, order)
            if order:
                out[1] = loading @ out[1]
                for d, slope in slopes.items():
                    out[1][:, d] *= slope
            return out

        start = cohort.proposal if rough else None
        found = proposals.fitted(loglike, len(cohort.people), len(self.shapes), start)
        return replace(
            cohort, proposal=found if rough else proposals.refined(loglike, found)
        )

    def _draws_of(self, cohort: Cohort) -> tuple[Floats, Floats | float]:
        """Return a cohort's draws (N, 1 + D, R), and the logs of their weights."""
        if cohort.proposal is None:
            return self.draws.of(cohort.people, self.shapes), 0.0
        normal = self.draws.of(cohort.people, ["normal"] * len(self.shapes))[:, 1:]
        z, log_weights = proposals.place(cohort.proposal, normal)
        return self._shaped(z)[0], log_weights

    def contributions(self, params: Floats, cohort: Cohort, order: int) -> list[Floats]:
        """Return each respondent's log-likelihood and score, and the summed Hessian."""
        draws, log_weights = self._draws_of(cohort)
        found = at_draws(params, self.mixing, self.rule, draws, cohort, order)
        found[0] += log_weights
        return averaged(found, self.mixing, draws, cohort.weight)

    def belief_sizes(self) -> tuple[int, int]:
        """Adaptive draws need fewer."""
        least, most = super().belief_sizes()
        return (
            max(PREDICTION_DRAWS, self.n_draws) if self.draws.adaptive else least
        ), most

    def belief(self, params: Floats, cohort: Cohort, n_draws: int) -> Belief:
        """Weight each respondent's own draws, if they are adaptive."""
        if not self.draws.adaptive:
            return super().belief(params, cohort, n_draws)
        # Everyone has the same points, so that a respondent's number does not matter.
        normal = qmc.common_draws(
            ("normal",) * len(self.shapes), qmc.power_of_two(n_draws)
        )
        proposal = cast("Proposal", self.adapted(params, cohort).proposal)
        z, log_weights = proposals.place(
            proposal, np.tile(normal[1:], (len(cohort.people), 1, 1))
        )
        draws = self._shaped(z)[0]
        total = (
            at_draws(params, self.mixing, self.rule, draws, cohort, 0)[0] + log_weights
        )
        indices = (self.mixing.loading(params) @ draws).transpose(1, 2, 0)
        return Belief(special.softmax(total, axis=1).T, self.tastes(indices))

    def base_draws(self, params: Floats, at_least: int) -> Floats:
        """Return indices (1, P, R) at fixed, evenly spread draws."""
        n = qmc.power_of_two(max(at_least, self.n_draws))
        return (self.mixing.loading(params) @ qmc.common_draws(tuple(self.shapes), n))[
            None
        ]

    def tastes(self, indices: Floats) -> Floats:
        """Exponentiate the lognormal ones."""
        return self.mixing.tastes(indices)

    def coefficients(self, tastes: Floats) -> Floats:
        """Multiply willingness to pay by the coefficient of money."""
        return self.mixing.coefficients(tastes)

    def draw(
        self, params: Floats, traits: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw each respondent's tastes."""
        n = traits.shape[1]
        draws = [qmc.quantiles(shape, rng.random([n])) for shape in self.shapes]
        tastes = self.tastes(
            self.mixing.loading(params) @ np.array([np.ones(n), *draws])
        )
        return np.zeros(n, dtype=int), [(self.rule, self.coefficients(tastes))]

    def variation(self, fixed: Mapping[str, float]) -> Variation:
        """List the loadings that are not held at zero."""
        columns, (target, source, *_) = self.rule.names, self.mixing
        links = {
            (columns[k], self.random_names[d - 1]): fixed.get(name)
            for name, k, d in zip(self.names, target, source, strict=True)
            if d and fixed.get(name) != 0
        }
        points, salt = zip(self.random, self.draws.points, strict=True), self.draws.salt
        draws = {name: (salt, row.tobytes()) for name, row in points}
        if self.draws.adaptive:  # Each fit has its own, and their noise is small.
            draws = dict.fromkeys(self.random, (salt, b""))
        money = None if self.money is None else columns[self.money]
        return Variation(links, self.random, draws, money)

    def notes(self) -> list[str]:
        """Say which parameters are not coefficients."""
        notes = super().notes()
        if self.money is not None:
            cost = self.names[self.money]
            notes.append(f"Terms other than {cost!r} are willingness to pay.")
        if self.mixing.sign.any():
            notes.append("A lognormal's parameters describe the logarithm of its size.")
        return notes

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

    def mean_coefficients(self, params: Floats, traits: Floats) -> Floats:
        """Return the mean (1, K, ...) of every coefficient, for traits (Z, ...)."""
        means = self._mean_coefficients(params)[: self.k]
        return np.multiply.outer(means, traits[0])[None]

    def valued(self, params: Floats, traits: Floats, cost: int) -> Floats:
        """In WTP space the tastes are willingness to pay already."""
        if cost != self.money:
            return self.mean_coefficients(params, traits)
        return np.where(self.mixing.priced, self.moments(params)[0], -1)[None, : self.k]

    def varies(self, params: Floats, column: int) -> bool:
        """Tell whether a taste has a spread."""
        return bool(self.moments(params)[1][column] > 0)

    def _mean_coefficients(self, params: Floats) -> Floats:
        mean, sign, m = self.moments(params)[0], self.mixing.sign, self.money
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
                    "it at zero too, or take the term out of random=."
                )

    def upright(self, params: Floats) -> Floats:
        """Turn each negative standard deviation round, with its Cholesky column."""
        signs = np.append(1.0, np.where(params[self.diagonal] < 0, -1.0, 1.0))
        return params * signs[self.mixing.source]
