"""Tastes with a continuous distribution, whose parameters are estimated."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from .._data.blocks import PanelBatch, Proposal
from .._data.size_limits import check_width
from .._estimation.population import SIGNS, IndividualPosterior, Role, Variation
from .._rules.base import Rule
from .._typing import Floats, Ints, Mask
from .._utils import random
from .._utils.messages import listing
from ..exceptions import IdentificationError
from . import likelihood
from .distributions import ZERO_BOUNDED
from .draws import Draws, common_draws, fitted, from_normal, place, quantiles, refined
from .likelihood import TasteMap, at_draws, averaged
from .prediction import PREDICTION_DRAWS, SimulatedPopulation

SHARP = 1e-9
"""The width of a censored taste's corner until a fit has chosen one."""


class MixingDistribution(SimulatedPopulation):
    """The rule's parameters as means, any shifts, then spreads or Cholesky rows.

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

    draws: Draws

    def __init__(
        self,
        rule: Rule,
        random: dict[str, str],
        correlated: list[str],
        money: int | None,
        corner: Floats | float = SHARP,
    ) -> None:
        super().__init__(rule)
        own, size = rule.names, len(rule.names)
        self.random, self.correlated, self.money = random, correlated, money
        self.random_names, self.covariate_names = (
            list(random),
            self.setting.design.covariate_names[1:],
        )
        self._check_options()
        self.columns = np.array([own.index(name) for name in random])
        self.draw_distributions = [
            "normal" if "normal" in k else k for k in random.values()
        ]
        self.names, target, source = map(list, zip(*self._links(), strict=True))
        if twice := [name for name in self.names[size:] if name in own]:
            raise IdentificationError(
                f"covariates adds {listing(twice)}, which the formula has already. "
                "Leave it out there."
            )
        check_width(len(self.names), "The random coefficients")
        sign = np.array([SIGNS.get(random.get(name, ""), 0.0) for name in own])
        priced = np.array([money is not None and i != money for i in range(size)])
        priced[self.k :] = False
        censored = np.array(["censored" in random.get(name, "") for name in own])
        self.taste_map = TasteMap(
            np.array(target), np.array(source), sign, money, priced, corner * censored
        )
        owners = np.r_[-1, self.columns, [-1] * len(self.covariate_names)][source]
        self.diagonal = (owners == target) & (np.arange(len(owners)) >= size)
        spreads = np.where(self.diagonal[size:], 0.0, -np.inf)
        self.bounds = (
            np.append(rule.bounds[0], spreads),
            np.append(rule.bounds[1], np.full(len(spreads), np.inf)),
        )

    def _check_options(self) -> None:
        rule, kinds = self.rule, self.random
        if self.money is not None and not (rule.utility_signs() == 1).all():
            raise ValueError(
                f"wtp_space needs utility that is linear in every term, and "
                f"{rule.title} is not. Leave it out."
            )
        if self.money is not None and any(
            "censored" in kinds[n] for n in self.correlated
        ):
            raise ValueError(
                "In WTP space a censored taste cannot be correlated. List the others "
                "in correlated=."
            )
        if self.setting.design.covariate_names[:1] not in ([], ["Intercept"]):
            raise ValueError(
                "covariates must keep their intercept. Remove the 0 or -1."
            )
        if self.covariate_names and ZERO_BOUNDED in kinds.values():
            raise ValueError(
                "covariates would move a zero-bounded triangular off its bound. Use a "
                "lognormal, or write the interaction in the formula."
            )

    def _links(self) -> Iterator[tuple[str, int, int]]:
        """Yield each parameter, the index that it moves and its row of the draws."""
        own, row = self.rule.names, {name: d for d, name in enumerate(self.random, 1)}
        for at, name in enumerate(own):
            yield name, at, row[name] if self.random.get(name) == ZERO_BOUNDED else 0
        for z, trait in enumerate(self.covariate_names, 1 + len(row)):
            yield from ((f"{name}:{trait}", own.index(name), z) for name in row)
        for name, kind in self.random.items():
            if name in self.correlated:
                for other in self.correlated[: self.correlated.index(name) + 1]:
                    yield f"chol.{name}:{other}", own.index(name), row[other]
            elif kind != ZERO_BOUNDED:
                yield f"sd.{name}", own.index(name), row[name]

    @property
    def unused(self) -> Mask:
        """A coefficient without an effect has no shifts or spread either."""
        return super().unused[self.taste_map.target]

    def of_columns(self, columns: Mask) -> Mask:
        """Add their shifts and spreads."""
        return super().of_columns(columns)[self.taste_map.target]

    def with_shifts(self, means: Mask) -> Mask:
        """Those of covariates multiply the last rows of the draws."""
        shifts = self.taste_map.source > len(self.draw_distributions)
        return means | (shifts & means[self.taste_map.target])

    @property
    def cholesky_entries(self) -> Mask:
        """Mark the parameters that are entries of the Cholesky factor."""
        target, source = self.taste_map.target, self.taste_map.source
        correlated = [self.rule.names.index(name) for name in self.correlated]
        multiplies_draw = (source >= 1) & (source <= len(self.random))
        return np.isin(target, correlated) & multiplies_draw

    @property
    def random_distributions(self) -> list[str]:
        """The distribution of each random coefficient."""
        return list(self.random.values())

    def roles(self) -> dict[Role, int]:
        """Name what each parameter multiplies: one, a draw or a covariate."""
        draws = [f"draw of {name}" for name in self.random_names]
        sources = ["", *draws, *self.covariate_names]
        links = zip(self.taste_map.target, self.taste_map.source, strict=True)
        names = self.rule.names
        return {(0, names[k], sources[d]): at for at, (k, d) in enumerate(links)}

    def _mean_loadings(self, params: Floats) -> Floats:
        """Return the loadings (P, Z) of one and of the covariates."""
        draw_columns = np.arange(1, 1 + len(self.random))
        return np.delete(self.taste_map.loading(params), draw_columns, axis=1)

    def vanishes_at_median(self, params: Floats, traits: Floats) -> bool:
        """Tell whether a censored taste is zero at the median of every respondent."""
        censored = self.taste_map.corner_width > 0
        means = self._mean_loadings(params)[censored] @ traits
        return bool((means <= 0).all(axis=1).any())

    def near_median(self, params: Floats, traits: Floats, step: float) -> Floats:
        """Return the rule's parameters (P, 1 + 2 D, n) at and beside the median."""
        n_random = len(self.random)
        steps = step * np.eye(n_random)
        normal = np.column_stack([np.zeros(n_random), steps, -steps])
        draws = self._shaped(normal[None])[0][0, 1:]
        moves = self.taste_map.loading(params)[:, 1 : 1 + n_random] @ draws
        means = self._mean_loadings(params) @ traits
        return self.coefficients(self.tastes(means[:, None] + moves[:, :, None]))

    @property
    def is_sd(self) -> Mask:
        """Those on the Cholesky diagonal count too."""
        return self.diagonal

    def with_draws(self, draws: Draws) -> "MixingDistribution":
        """Return this population, simulated with other draws."""
        other = copy.copy(self)
        other.draws, other.n_draws = draws, draws.points.shape[1]
        return other

    def redrawn(self, rng: np.random.Generator) -> "MixingDistribution":
        """Return this population, simulated with new draws of the same kind."""
        new = Draws.make(self.draws.sequence, self.columns, self.n_draws, rng)
        return self.with_draws(new._replace(anchor=self.draws.anchor))

    def _shaped(self, z: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Turn normals (N, D, R) into draws, with the slopes of rows that change."""
        out, slopes = np.ones((len(z), 1 + z.shape[1], z.shape[2])), {}
        out[:, 1:] = z
        for d, shape in enumerate(self.draw_distributions):
            if shape != "normal":
                out[:, 1 + d], slopes[d] = from_normal(shape, z[:, d])
        return out, slopes

    def _with_traits(self, draws: Floats, batch: PanelBatch) -> Floats:
        """Append a row for each covariate to a cohort's draws."""
        if not self.covariate_names:
            return draws
        rows = batch.covariates[1:].T[:, :, None].repeat(draws.shape[2], axis=2)
        return np.concatenate([draws, rows], axis=1)

    def _split(self, params: Floats) -> tuple[Floats, Floats]:
        """Return the loadings of ones and draws (P, 1 + D), and those of covariates."""
        loading, d = self.taste_map.loading(params), 1 + len(self.draw_distributions)
        return loading[:, :d], loading[:, d:]

    def adapted(
        self, params: Floats, batch: PanelBatch, rough: bool = False
    ) -> PanelBatch:
        """Give a cohort proposals. `rough` ones are quick, and start from its last."""
        loading = self._split(params)[0][:, 1:].T

        def loglike(z: Floats, order: int) -> list[Floats]:
            draws, slopes = self._shaped(z)
            draws = self._with_traits(draws, batch)
            out = at_draws(params, self.taste_map, self.rule, draws, batch, order)
            if order:
                out[1] = loading @ out[1]
                for d, slope in slopes.items():
                    out[1][:, d] *= slope
            return out

        start = batch.proposal if rough else None
        found = fitted(loglike, len(batch.people), len(self.draw_distributions), start)
        return replace(batch, proposal=found if rough else refined(loglike, found))

    def _draws_of(self, batch: PanelBatch) -> tuple[Floats, Floats | float]:
        """Return a cohort's draws (N, 1 + D, R), and the logs of their weights."""
        if batch.proposal is None:
            return self.draws.of(batch.people, self.draw_distributions), 0.0
        normal = self.draws.of(batch.people, ["normal"] * len(self.draw_distributions))[
            :, 1:
        ]
        z, log_weights = place(batch.proposal, normal)
        return self._shaped(z)[0], log_weights

    def contributions(
        self, params: Floats, batch: PanelBatch, order: int
    ) -> list[Floats]:
        """Return each respondent's log-likelihood and score, and the summed Hessian."""
        draws, log_weights = self._draws_of(batch)
        draws = self._with_traits(draws, batch)
        if order == 2 and likelihood.has_many_shapes(self.taste_map, self.rule):
            return likelihood.contributions(
                params, self.taste_map, self.rule, draws, log_weights, batch
            )
        found = at_draws(params, self.taste_map, self.rule, draws, batch, order)
        found[0] += log_weights
        return averaged(found, self.taste_map, draws, batch.weight)

    def posterior_sizes(self) -> tuple[int, int]:
        """Adaptive draws need fewer."""
        least, most = super().posterior_sizes()
        return (
            max(PREDICTION_DRAWS, self.n_draws) if self.draws.adaptive else least
        ), most

    def individual_posterior(
        self, params: Floats, batch: PanelBatch, n_draws: int
    ) -> IndividualPosterior:
        """Weight each respondent's own draws, if they are adaptive."""
        if not self.draws.adaptive:
            return super().individual_posterior(params, batch, n_draws)
        # Everyone has the same points, so that a respondent's number does not matter.
        normal = common_draws(
            ("normal",) * len(self.draw_distributions), random.power_of_two(n_draws)
        )
        proposal = cast("Proposal", self.adapted(params, batch).proposal)
        z, log_weights = place(proposal, np.tile(normal[1:], (len(batch.people), 1, 1)))
        draws = self._with_traits(self._shaped(z)[0], batch)
        total = (
            at_draws(params, self.taste_map, self.rule, draws, batch, 0)[0]
            + log_weights
        )
        indices = (self.taste_map.loading(params) @ draws).transpose(1, 2, 0)
        return IndividualPosterior(
            special.softmax(total, axis=1).T, self.tastes(indices)
        )

    def base_draws(self, params: Floats, at_least: int) -> Floats:
        """Return indices (Z, P, R) at fixed, evenly spread draws."""
        n = random.power_of_two(max(at_least, self.n_draws))
        own, shifts = self._split(params)
        drawn = own @ common_draws(tuple(self.draw_distributions), n)
        return np.concatenate([drawn[None], shifts.T[:, :, None].repeat(n, axis=2)])

    def tastes(self, indices: Floats) -> Floats:
        """Exponentiate the lognormal ones, and cut off the censored."""
        return self.taste_map.tastes(indices)

    def coefficients(self, tastes: Floats) -> Floats:
        """Multiply willingness to pay by the coefficient of money."""
        return self.taste_map.coefficients(tastes)

    def draw(
        self, params: Floats, traits: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw each respondent's tastes."""
        n = traits.shape[1]
        draws = [quantiles(shape, rng.random([n])) for shape in self.draw_distributions]
        tastes = self.tastes(
            self.taste_map.loading(params) @ np.array([np.ones(n), *draws, *traits[1:]])
        )
        return np.zeros(n, dtype=int), [(self.rule, self.coefficients(tastes))]

    def variation(self, fixed: Mapping[str, float]) -> Variation:
        """List the loadings that are not held at zero."""
        columns, (target, source, *_) = self.rule.names, self.taste_map
        links = {
            # A zero-bounded spread goes with its mean, so it alone can never vanish.
            (columns[k], self.random_names[d - 1]): np.inf
            if name in columns
            else fixed.get(name)
            for name, k, d in zip(self.names, target, source, strict=True)
            if 0 < d <= len(self.draw_distributions) and fixed.get(name) != 0
        }
        points, salt = zip(self.random, self.draws.points, strict=True), self.draws.salt
        draws = {name: (salt, row.tobytes()) for name, row in points}
        if self.draws.adaptive:  # Each fit has its own, and their noise is small.
            draws = dict.fromkeys(self.random, (salt, b""))
        money = None if self.money is None else columns[self.money]
        return Variation(links, self.random, draws, money, self.draws.adaptive)

    def notes(self) -> list[str]:
        """Say which parameters are not coefficients."""
        notes = super().notes()
        if self.money is not None:
            cost = self.names[self.money]
            notes.append(f"Terms other than {cost!r} are willingness to pay.")
        if self.taste_map.logged.any():
            notes.append("A lognormal's parameters describe the logarithm of its size.")
        if self.taste_map.corner_width.any():
            notes.append(
                "A censored normal's parameters describe its size before negative "
                "sizes become zero."
            )
        if ZERO_BOUNDED in self.draw_distributions:
            notes.append(
                "A zero-bounded triangular reaches from zero to twice its mean."
            )
        if self.covariate_names:
            notes.append(
                "The table of random tastes, and values such as wtp, are for a "
                "respondent with the mean covariates."
            )
        return notes

    def _root(self, params: Floats) -> Floats:
        """Return the loadings (P, D) of draws that have a variance of one."""
        bounded = np.array(self.draw_distributions) == ZERO_BOUNDED
        return self._split(params)[0][:, 1:] / np.where(bounded, np.sqrt(6), 1)

    def covariance(self, params: Floats) -> Floats:
        """Return the covariance of the random indices."""
        root = self._root(params)[self.columns]
        return root @ root.T

    def indices(
        self, params: Floats, traits: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the means and sds (P, ...) of the indices, for traits (Z, ...)."""
        traits = np.eye(1 + len(self.covariate_names))[0] if traits is None else traits
        means = np.column_stack(
            [params[: len(self.rule.names)], self._split(params)[1]]
        )
        sd = np.linalg.norm(self._root(params), axis=1)
        return means @ traits, np.multiply.outer(sd, traits[0])

    def moments(
        self, params: Floats, traits: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the mean and sd of every taste; by default where covariates are 0."""
        return self.taste_map.moments(*self.indices(params, traits))

    def mean_coefficients(self, params: Floats, traits: Floats) -> Floats:
        """Return the mean (1, K, ...) of every coefficient, for traits (Z, ...)."""
        mean, log, m = (
            self.moments(params, traits)[0].T,
            self.taste_map.logged,
            self.money,
        )
        if m is not None:  # The mean of a product of two normal or lognormal tastes.
            root, money = self._root(params), mean[..., [m]]
            cov = root @ root[m]
            scale = np.where(log, mean, 1.0) * (money if log[m] else 1.0)
            with np.errstate(all="ignore"):
                mean = -mean * money - scale * np.where(
                    log & log[m], np.expm1(cov), cov
                )
            mean[..., [m]] = money
        return mean.T[None, : self.k]

    def wtp_coefficients(self, params: Floats, traits: Floats, cost: int) -> Floats:
        """In WTP space the tastes are willingness to pay already."""
        if cost != self.money:
            return self.mean_coefficients(params, traits)
        return np.where(self.taste_map.priced, self.moments(params, traits)[0], -1)[
            None, : self.k
        ]

    def varies(self, params: Floats, column: int) -> bool:
        """Tell whether a taste has a spread."""
        return bool(self._root(params)[column].any())

    def reaches_zero(self, params: Floats, column: int, traits: Floats) -> bool:
        """Compare zero with the range of the taste's distribution."""
        if self.taste_map.logged[column] or not self.varies(params, column):
            return False
        shape = self.draw_distributions[self.columns.tolist().index(column)]
        if shape == ZERO_BOUNDED:  # Its density falls to zero there, fast enough.
            return False
        mean, sd = (part[column] for part in self.indices(params, traits))
        half_width = sd * quantiles(shape, np.ones(1))
        return bool((np.abs(mean) <= half_width).any())

    def check_held(self, held: Floats) -> None:
        """Refuse to leave free what a Cholesky column of zero makes redundant."""
        source = self.taste_map.source
        for i in np.flatnonzero(self.diagonal & (held == 0)):
            if len(loose := np.flatnonzero((source == source[i]) & np.isnan(held))):
                raise IdentificationError(
                    f"With {self.names[i]!r} at zero, "
                    f"{listing(self.names[j] for j in loose)} is not identified. Fix "
                    "it at zero too, or take the term out of random=."
                )

    def upright(self, params: Floats) -> Floats:
        """Turn each negative standard deviation round, with its Cholesky column."""
        source = self.taste_map.source
        return np.where(
            np.isin(source, source[self.diagonal & (params < 0)]), -params, params
        )
