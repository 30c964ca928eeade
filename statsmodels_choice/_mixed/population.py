"""The mixing distribution: tastes that vary continuously over respondents.

The map from parameters and draws to indices, tastes and coefficients is stated in
`likelihood`, as equations (1) to (3). This module names the parameters, supplies the
draws, and gives the distribution's moments.

Axes: N respondents, R draws, D random coefficients, K columns, P parameters of the rule
(the columns, then its shapes), and Z covariates, the first of which is the intercept.
The rows of the draws are a one, the D random draws, and the other Z - 1 covariates.
Any parameter of the rule can be random. Error components come last, and have no mean.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.blocks import PanelBatch
from .._data.size_limits import check_width
from .._estimation.indices import IndexDistribution
from .._estimation.population import SIGNS, IndividualPosterior, Role, Variation
from .._rules.base import Rule
from .._rules.components import (
    ComponentLists,
    Components,
    components_of,
    with_components,
    without_components,
)
from .._typing import Floats, Ints, Mask
from .._utils.messages import listing
from .._utils.random import power_of_two
from ..exceptions import IdentificationError
from . import held_tastes, likelihood
from .distributions import (
    MAX_RANDOM,
    ZERO_BOUNDED,
    Random,
    read_correlated,
    read_random,
)
from .drawn import DrawnPopulation
from .draws import (
    LogLikelihood,
    common_draws,
    fit_proposal,
    from_normal,
    importance_draws,
    pilot_proposal,
    quantiles,
)
from .likelihood import TasteMap, at_draws, draw_gradient
from .prediction import PREDICTION_DRAWS, SimulatedPopulation

SHARP_CORNER = 1e-9
"""The width of a censored taste's corner until a fit has chosen one."""


class _Parameter(NamedTuple):
    """A parameter's name, the index that it adds to, and its row of the draws."""

    name: str
    target: int
    source: int


class MixingDistribution(SimulatedPopulation, DrawnPopulation):
    """The population of a mixed logit.

    Its parameters are the means, then each covariate's shifts of the random means, then
    the standard deviations or the rows of the Cholesky factor.

    Attributes
    ----------
    random : dict
        The distribution of each random parameter of the rule, error components too.
    random_option : dict
        The same without the components, as ``random=`` takes it.
    components : dict
        The labels of the alternatives that share each error component.
    base_rule : Rule
        The rule without them.
    n_means : int
        The number of the rule's parameters that have a mean: all but the components.
    correlated : list of str
        The random columns that share a Cholesky factor.
    columns : ndarray of int, shape (D,)
        The positions of the random parameters among those of the rule.
    draw_distributions : list of str
        The distribution of each one's draws: normal also for a lognormal or censored.
    covariate_names : list of str
        Without the intercept. There are none unless the means are `shifted`; in a
        latent class, the covariates are those of membership.
    taste_map : TasteMap
    """

    def __init__(
        self,
        rule: Rule,
        random: dict[str, str],
        correlated: list[str],
        money: int | None,
        corner_width: Floats | float = SHARP_CORNER,
        shifted: bool = True,
    ) -> None:
        super().__init__(rule)
        components = components_of(rule)
        self.components = {} if components is None else components.members
        self.base_rule = without_components(rule)
        self.n_means = len(rule.names) - len(self.components)
        self.random = random | dict.fromkeys(rule.names[self.n_means :], "normal")
        self.random_names = list(self.random)
        self.random_option = random
        self.correlated = correlated
        self.money = money
        covariates = self.setting.design.covariate_names if shifted else []
        self.covariate_names = covariates[1:]
        self._check_options(covariates)
        self.columns = np.array([rule.names.index(name) for name in self.random])
        self.draw_distributions = [
            "normal" if "normal" in name else name for name in self.random.values()
        ]

        parameters = list(self._parameters())
        n_means = self.n_means
        self.names = [parameter.name for parameter in parameters]
        if taken := [name for name in self.components if name in random]:
            raise ValueError(
                f"{listing(taken)} names both a random term and an error component. "
                "Rename the component."
            )
        if repeated := [name for name in self.names[n_means:] if name in rule.names]:
            raise IdentificationError(
                f"covariates adds {listing(repeated)}, which the formula has already. "
                "Leave it out there."
            )
        check_width(len(self.names), "The random coefficients")
        self.taste_map = self._make_taste_map(parameters, corner_width)

        # An sd multiplies the draw of its own column. So does a zero-bounded mean.
        column_of_row = np.r_[-1, self.columns, [-1] * len(self.covariate_names)]
        self._is_sd = column_of_row[self.taste_map.source] == self.taste_map.target
        self._is_sd[:n_means] = False
        self.bounds = self._make_bounds()

    def _make_bounds(self) -> tuple[Floats, Floats]:
        """Return the lowest and the highest value of each parameter."""
        lower = np.where(self._is_sd, 0.0, -np.inf)
        upper = np.full(len(lower), np.inf)
        for k, name in enumerate(self.names[: self.n_means]):
            distribution = self.random.get(name)
            # The other distributions keep to a shape's range at any mean.
            if distribution in (None, ZERO_BOUNDED):
                reach = 2 if distribution else 1
                lower[k] = self.rule.bounds[0][k] / reach
                upper[k] = self.rule.bounds[1][k] / reach
        return lower, upper

    def _check_options(self, covariates: list[str]) -> None:
        """Refuse the combinations of options that have no meaning."""
        if not self.random:
            raise ValueError(
                "Name the random coefficients, as in "
                f"random={{{self.rule.names[0]!r}: 'normal'}}, or give components=. "
                "With neither, use ConditionalLogit."
            )
        if len(self.random) > MAX_RANDOM:
            raise ValueError(
                f"{len(self.random)} coefficients are random; the limit is "
                f"{MAX_RANDOM}."
            )
        if self.covariate_names and len(self.random) == len(self.components):
            raise ValueError(
                "covariates shift the means of the terms in random=, and there are "
                "none. Write them in the formula's second part."
            )
        if self.money is not None and not (self.rule.utility_signs() == 1).all():
            raise ValueError(
                f"wtp_space needs utility that is linear in every term, and "
                f"{self.rule.title} is not. Leave it out."
            )
        if self.money is not None and any(
            "censored" in self.random[name] for name in self.correlated
        ):
            raise ValueError(
                "In WTP space a censored taste cannot be correlated. List the others "
                "in correlated=."
            )
        if covariates[:1] not in ([], ["Intercept"]):
            raise ValueError(
                "covariates must keep their intercept. Remove the 0 or -1."
            )
        if self.covariate_names and ZERO_BOUNDED in self.random.values():
            raise ValueError(
                "covariates would move a zero-bounded triangular off its bound. Use a "
                "lognormal, or write the interaction in the formula."
            )

    def _parameters(self) -> Iterator[_Parameter]:
        """Yield the parameters in order."""
        index = {name: k for k, name in enumerate(self.rule.names)}
        draw_row = {name: row for row, name in enumerate(self.random, 1)}
        means = self.rule.names[: self.n_means]
        tastes = [name for name in self.random if name in means]
        for k, name in enumerate(means):
            # A zero-bounded triangular is its mean times a draw between 0 and 2.
            is_zero_bounded = self.random.get(name) == ZERO_BOUNDED
            yield _Parameter(name, k, draw_row[name] if is_zero_bounded else 0)
        for row, covariate in enumerate(self.covariate_names, 1 + len(self.random)):
            for name in tastes:
                yield _Parameter(f"{name}:{covariate}", index[name], row)
        for name in tastes:
            if name in self.correlated:
                for other in self.correlated[: self.correlated.index(name) + 1]:
                    label = f"chol.{name}:{other}"
                    yield _Parameter(label, index[name], draw_row[other])
            elif self.random[name] != ZERO_BOUNDED:
                yield _Parameter(f"sd.{name}", index[name], draw_row[name])
        for k, label in enumerate(self.components, self.n_means):
            yield _Parameter(f"sd.{label}", k, draw_row[self.rule.names[k]])

    def _make_taste_map(
        self, parameters: list[_Parameter], corner_width: Floats | float
    ) -> TasteMap:
        """Return the map from these parameters to those of the rule."""
        distributions = [self.random.get(name, "") for name in self.rule.names]
        censored = np.array(["censored" in name for name in distributions])
        priced = np.zeros(len(distributions), dtype=bool)
        if self.money is not None:
            priced[: self.k] = np.arange(self.k) != self.money
        return TasteMap(
            target=np.array([parameter.target for parameter in parameters]),
            source=np.array([parameter.source for parameter in parameters]),
            sign=np.array([SIGNS.get(name, 0.0) for name in distributions]),
            money=self.money,
            priced=priced,
            corner_width=corner_width * censored,
        )

    # What each parameter is.

    @property
    def positions(self) -> list[Ints]:
        """The positions of the means, and in place of a component's mean its sd's."""
        n_params = len(self.names)
        return [np.r_[: self.n_means, n_params - len(self.components) : n_params]]

    def _by_index(self, marked: Mask) -> Mask:
        """Give each parameter the mark of the one that stands for its index."""
        return marked[self.positions[0]][self.taste_map.target]

    @property
    def is_sd(self) -> Mask:
        """Mark the standard deviations, and the diagonal of the Cholesky factor."""
        return self._is_sd

    @property
    def is_shift(self) -> Mask:
        """Mark the parameters that multiply a covariate."""
        return self.taste_map.source > len(self.random)

    @property
    def _multiplies_draw(self) -> Mask:
        return (self.taste_map.source > 0) & ~self.is_shift

    @property
    def is_spread(self) -> Mask:
        """Mark the standard deviations, and all of the Cholesky factor."""
        return self._is_sd | self.cholesky_entries

    @property
    def cholesky_entries(self) -> Mask:
        """Mark the parameters that are entries of the Cholesky factor."""
        correlated = [self.rule.names.index(name) for name in self.correlated]
        return np.isin(self.taste_map.target, correlated) & self._multiplies_draw

    @property
    def unused(self) -> Mask:
        """Mark the coefficients without an effect, and their shifts and sds."""
        return self._by_index(super().unused)

    def of_columns(self, columns: Mask) -> Mask:
        """Mark the means, shifts and sds of the marked columns."""
        return self._by_index(super().of_columns(columns))

    def with_shifts(self, means: Mask) -> Mask:
        """Mark some marked means, and their shifts by the covariates."""
        return means | (self.is_shift & means[self.taste_map.target])

    @property
    def random_distributions(self) -> list[str]:
        """The distribution of each random coefficient."""
        return list(self.random.values())

    def roles(self) -> dict[Role, int]:
        """Name what each parameter multiplies: one, a draw or a covariate."""
        draws = [f"draw of {name}" for name in self.random_names]
        # Two models' components are the same only if the same alternatives share them.
        for d, members in enumerate(self.components.values(), -len(self.components)):
            draws[d] += f" for {sorted(map(str, members))}"
        rows = ["", *draws, *self.covariate_names]
        pairs = zip(self.taste_map.target, self.taste_map.source, strict=True)
        return {(0, self.rule.names[k], rows[j]): a for a, (k, j) in enumerate(pairs)}

    def variation(self, fixed: Mapping[str, float]) -> Variation:
        """List the loadings of draws that are not fixed at zero, and those draws."""
        columns = self.rule.names
        links: dict[tuple[str, str], float | None] = {}
        for a in np.flatnonzero(self._multiplies_draw):
            name = self.names[a]
            if fixed.get(name) == 0:
                continue
            column = columns[self.taste_map.target[a]]
            drawn_column = self.random_names[self.taste_map.source[a] - 1]
            # A zero-bounded taste's sd goes with its mean, so it alone cannot vanish.
            links[column, drawn_column] = np.inf if name in columns else fixed.get(name)
        # Adaptive draws differ by fit, but have little noise: the seed will do.
        adaptive = self.draws.adaptive
        draws = {
            name: (self.draws.seed, b"" if adaptive else points.tobytes())
            for name, points in zip(self.random, self.draws.points, strict=True)
        }
        money = None if self.money is None else columns[self.money]
        return Variation(links, self.random, draws, money, adaptive, self.n_draws)

    def notes(self) -> list[str]:
        """Say which parameters are not coefficients."""
        notes = super().notes()
        if self.money is not None:
            cost = self.names[self.money]
            notes.append(f"Terms other than {cost!r} are willingness to pay.")
        if self.components:
            shared = "; ".join(
                f"sd.{name} for {listing(members, 12)}"
                for name, members in self.components.items()
            )
            notes.append(
                f"Error components add to utility, and have a mean of zero: {shared}."
            )
        if self.taste_map.is_lognormal.any():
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

    def estimate_notes(self, params: Floats) -> list[str]:
        """Return the rule's remarks on its parameters' means."""
        return self.rule.remarks(self.taste_moments(params)[0])

    def check_fixed(self, fixed: Floats) -> None:
        """Refuse free entries below a Cholesky diagonal that is fixed at zero.

        The later columns of the factor could replace them. `fixed` is NaN where free.
        """
        source = self.taste_map.source
        for a in np.flatnonzero(self.is_sd & (fixed == 0)):
            redundant = np.flatnonzero((source == source[a]) & np.isnan(fixed))
            if len(redundant):
                raise IdentificationError(
                    f"With {self.names[a]!r} at zero, "
                    f"{listing(self.names[b] for b in redundant)} is not identified. "
                    "Fix it at zero too, or take the term out of random=."
                )

    def with_positive_sds(self, params: Floats) -> Floats:
        """Negate each negative sd, with its Cholesky column.

        Draws are symmetric about zero, so the distribution of tastes stays the same.
        """
        source = self.taste_map.source
        negated_rows = source[self.is_sd & (params < 0)]
        return np.where(np.isin(source, negated_rows), -params, params)

    # The draws, and the simulated likelihood.

    @property
    def takes_logit_pass(self) -> bool:
        """Whether `kernel` gives the plain logit."""
        rule = self.rule
        if isinstance(rule, Components):
            # In WTP space that pass would price the components like the columns.
            return rule.inner.is_logit and self.money is None
        return rule.is_logit

    def kernel(self, batch: PanelBatch) -> tuple[Rule, PanelBatch]:
        """Return the rule and batch to simulate; a logit has components as columns."""
        if isinstance(self.rule, Components) and self.takes_logit_pass:
            return self.rule.inner, self.rule.as_columns(batch)
        return self.rule, batch

    def _from_normals(self, z: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Turn standard normals (N, D, R) into a one and the draws, (N, 1 + D, R).

        Also return ∂draw/∂z (N, R) for each d whose draws are not normal.
        """
        draws = np.ones((len(z), 1 + z.shape[1], z.shape[2]))
        draws[:, 1:] = z
        return draws, self._transform_normals(draws)

    def _transform_normals(self, draws: Floats) -> dict[int, Floats]:
        """Do `_from_normals` in place, to a one and normals; return the derivatives."""
        derivatives = {}
        for d, distribution in enumerate(self.draw_distributions):
            if distribution != "normal":
                z = draws[:, 1 + d]
                draws[:, 1 + d], derivatives[d] = from_normal(distribution, z)
        return derivatives

    def _with_covariates(self, draws: Floats, batch: PanelBatch) -> Floats:
        """Append a row for each covariate to a batch's draws (N, 1 + D, R)."""
        if not self.covariate_names:
            return draws
        rows = batch.covariates[1:].T[:, :, None].repeat(draws.shape[2], axis=2)
        return np.concatenate([draws, rows], axis=1)

    def draws_from(self, z: Floats, batch: PanelBatch) -> Floats:
        """Return a batch's rows of the draws (N, J, R), for normals z (N, D, R)."""
        return self._with_covariates(self._from_normals(z)[0], batch)

    def draw_loadings(self, params: Floats) -> Floats:
        """Return the loadings (P, D) of the random draws."""
        return self.taste_map.loading(params)[:, 1 : 1 + len(self.random)]

    def _shift_loadings(self, params: Floats) -> Floats:
        """Return the loadings (P, Z - 1) of the covariates."""
        return self.taste_map.loading(params)[:, 1 + len(self.random) :]

    def _factor(self, params: Floats) -> Floats:
        """Return the Cholesky factor, or the diagonal matrix of the sds, (D, D)."""
        return self.draw_loadings(params)[self.columns]

    @property
    def _anchor_factor(self) -> Floats:
        """The factor at the anchor. Unlike the means, it is the same in every basis."""
        return self._factor(np.asarray(self.draws.anchor))

    def holds_tastes_at(self, params: Floats) -> bool:
        """Tell whether the draws are held as tastes, which they are not near sd = 0."""
        return self.draws.held_as_tastes and held_tastes.covers(
            self._anchor_factor, self._factor(params)
        )

    def _respondent_means(self, params: Floats, batch: PanelBatch) -> Floats:
        """Return the random indices (N, D) of a batch, at draws of zero."""
        ones = np.ones((1, len(batch.people)))
        covariates = batch.covariates if self.covariate_names else ones
        return self._median_indices(params, covariates)[self.columns].T

    def _loglike_of_normals(self, params: Floats, batch: PanelBatch) -> LogLikelihood:
        """Return ℓ as a function of the standard normals z."""
        rule, batch = self.kernel(batch)

        def loglike(people: Ints, z: Floats, order: int) -> list[Floats]:
            some = batch if len(people) == len(batch.people) else batch.subset(people)
            draws, derivatives = self._from_normals(z)
            draws = self._with_covariates(draws, some)
            if order == 0:
                return at_draws(params, self.taste_map, rule, draws, some, 0)
            value, by_draws = draw_gradient(params, self.taste_map, rule, draws, some)
            gradient = by_draws[:, 1 : 1 + len(self.random)]
            for d, derivative in derivatives.items():
                gradient[:, d] *= derivative  # From the draws to z.
            return [value, gradient]

        return loglike

    def with_proposals(
        self, params: Floats, batch: PanelBatch, pilot: bool = False
    ) -> PanelBatch:
        """Return the batch with a proposal for each respondent's posterior at `params`.

        A `pilot` proposal starts from the batch's last one.
        """
        loglike = self._loglike_of_normals(params, batch)
        n = len(batch.people)
        d = len(self.random)
        if pilot:
            return replace(
                batch, proposal=pilot_proposal(loglike, n, d, batch.proposal)
            )
        proposal = fit_proposal(loglike, n, self.draws)
        means = self._respondent_means(params, batch)
        return replace(batch, proposal=proposal._replace(anchor_means=means))

    def _batch_draws(self, batch: PanelBatch) -> tuple[Floats, Floats | float]:
        """Return a batch's draws (N, J, R), and their log importance weights."""
        log_weights: Floats | float = 0.0
        if batch.proposal is None:
            draws = self.draws.for_respondents(batch.people, self.draw_distributions)
        else:
            normal = self.draws.normals_for(batch.people)
            draws, log_weights = importance_draws(batch.proposal, normal)
            self._transform_normals(draws)
        return self._with_covariates(draws, batch), log_weights

    def contributions(
        self, params: Floats, batch: PanelBatch, order: int
    ) -> list[Floats]:
        """Return `likelihood.contributions` at this batch's draws.

        To `order`, these are each respondent's log-likelihood (N,) and score
        (parameters, N), and the Hessian summed with the respondents' weights.
        """
        remembered = batch.memo.get(self._memo_key(params))
        if remembered is not None and order == 1:
            return list(remembered)
        taste_map = self.taste_map
        rule, batch = self.kernel(batch)
        draws, log_weights = self._batch_draws(batch)
        if batch.proposal is not None and self.holds_tastes_at(params):
            means = self._respondent_means(params, batch)
            log_weights = log_weights + held_tastes.move_draws(
                draws,
                self._anchor_factor,
                self._factor(params),
                means - batch.proposal.anchor_means,
            )
            return held_tastes.contributions(
                params,
                taste_map,
                self.columns,
                rule,
                draws,
                log_weights,
                batch,
                order,
            )
        return likelihood.contributions(
            params, taste_map, rule, draws, log_weights, batch, order
        )

    # Predictions.

    def posterior_sizes(self) -> tuple[int, int]:
        """Return the least and most draws of a posterior; adaptive ones need fewer."""
        least, most = super().posterior_sizes()
        if self.draws.adaptive:
            least = max(PREDICTION_DRAWS, self.n_draws)
        return least, most

    def individual_posterior(
        self, params: Floats, batch: PanelBatch, n_draws: int
    ) -> IndividualPosterior:
        """Return weighted draws of tastes, which are adaptive if the fit's are."""
        if not self.draws.adaptive:
            return super().individual_posterior(params, batch, n_draws)
        # Everyone has the same points, so that a respondent's number does not matter.
        n_random = len(self.random)
        normal = common_draws(("normal",) * n_random, power_of_two(n_draws))[None, 1:]
        # These respondents may be new, with posteriors more skewed than the fit's.
        proposal = fit_proposal(
            self._loglike_of_normals(params, batch),
            len(batch.people),
            self.draws._replace(refined=True),
        )
        draws, log_weights = importance_draws(proposal, normal)
        self._transform_normals(draws)
        draws = self._with_covariates(draws, batch)
        rule, batch = self.kernel(batch)
        loglike = at_draws(params, self.taste_map, rule, draws, batch, 0)[0]
        log_terms = loglike + log_weights
        weights = special.softmax(log_terms, axis=1)
        log_mean = special.logsumexp(log_terms, axis=1) - np.log(log_terms.shape[1])
        indices = (self.taste_map.loading(params) @ draws).transpose(1, 2, 0)
        return IndividualPosterior(weights.T, self.tastes(indices), log_mean)

    def index_draws(self, params: Floats, at_least: int) -> Floats:
        """Return each covariate's part of the indices (Z, P, R), at fixed draws."""
        n_draws = power_of_two(max(at_least, self.n_draws))
        draws = common_draws(tuple(self.draw_distributions), n_draws)
        intercept = self.taste_map.loading(params)[:, : len(draws)] @ draws
        shifts = self._shift_loadings(params).T[:, :, None].repeat(n_draws, axis=2)
        return np.concatenate([intercept[None], shifts])

    def tastes(self, indices: Floats) -> Floats:
        """Exponentiate the lognormal indices (P, ...), and cut off the censored."""
        return self.taste_map.tastes(indices)

    def coefficients(self, tastes: Floats) -> Floats:
        """Multiply any willingness to pay by minus the coefficient of money."""
        return self.taste_map.coefficients(tastes)

    def draw(
        self, params: Floats, covariates: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw the coefficients (P, N) of N respondents, who are all of one class."""
        n = covariates.shape[1]
        draws = [quantiles(name, rng.random([n])) for name in self.draw_distributions]
        rows = np.array([np.ones(n), *draws, *covariates[1:]])
        tastes = self.tastes(self.taste_map.loading(params) @ rows)
        return np.zeros(n, dtype=int), [(self.rule, self.coefficients(tastes))]

    def _median_indices(self, params: Floats, covariates: Floats) -> Floats:
        """Return the indices (P, n) without the terms of the random draws."""
        draw_rows = np.arange(1, 1 + len(self.random))
        return np.delete(self.taste_map.loading(params), draw_rows, axis=1) @ covariates

    def vanishes_at_median(self, params: Floats, covariates: Floats) -> bool:
        """Tell whether a censored taste is zero at the median of every respondent."""
        censored = self.taste_map.corner_width > 0
        medians = self._median_indices(params, covariates)[censored]
        return bool((medians <= 0).all(axis=1).any())

    def at_normals(self, params: Floats, z: Floats) -> Floats:
        """Return the rule's parameters (P, R) at normals z (D, R), unshifted."""
        draws = self._from_normals(z[None])[0][0]
        indices = self.taste_map.loading(params)[:, : len(draws)] @ draws
        return self.coefficients(self.tastes(indices))

    def near_median(self, params: Floats, covariates: Floats, step: float) -> Floats:
        """Return the rule's parameters (P, 1 + 2 D, n) at and beside the median."""
        n_random = len(self.random)
        steps = step * np.eye(n_random)
        normal = np.column_stack([np.zeros(n_random), steps, -steps])
        draws = self._from_normals(normal[None])[0][0, 1:]
        moves = self.draw_loadings(params) @ draws
        medians = self._median_indices(params, covariates)
        return self.coefficients(self.tastes(medians[:, None] + moves[:, :, None]))

    # Moments.

    def _covariance_root(self, params: Floats) -> Floats:
        """Return a root (P, D) of the covariance of the indices."""
        # A zero-bounded draw has the sd 1 / √6, and every other draw the sd 1.
        zero_bounded = np.array(self.draw_distributions) == ZERO_BOUNDED
        return self.draw_loadings(params) / np.where(zero_bounded, np.sqrt(6), 1)

    def covariance(self, params: Floats) -> Floats:
        """Return the covariance (D, D) of the random indices."""
        root = self._covariance_root(params)[self.columns]
        return root @ root.T

    def index_moments(
        self, params: Floats, covariates: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the means and sds (P, ...) of the indices, for covariates (Z, ...).

        By default every covariate but the intercept is zero.
        """
        if covariates is None:
            covariates = np.eye(1 + len(self.covariate_names))[0]
        intercepts = np.pad(params[: self.n_means], (0, len(self.components)))
        regression = np.column_stack([intercepts, self._shift_loadings(params)])
        sd = np.linalg.norm(self._covariance_root(params), axis=1)
        return regression @ covariates, np.multiply.outer(sd, covariates[0])

    def taste_moments(
        self, params: Floats, covariates: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the means and sds (P, ...) of the tastes; see `index_moments`."""
        return self.taste_map.moments(*self.index_moments(params, covariates))

    def index_distributions(self, params: Floats) -> list[IndexDistribution]:
        """Describe the tastes; a zero-bounded one is a triangular about its mean."""
        covariates = np.eye(1 + len(self.covariate_names))
        draws = [
            "triangular" if name == ZERO_BOUNDED else name
            for name in self.draw_distributions
        ]
        distribution = IndexDistribution(
            regression=self.index_moments(params, covariates)[0],
            root=self._covariance_root(params),
            draws=tuple(draws),
            sign=self.taste_map.sign,
            censored=self.taste_map.corner_width > 0,
        )
        return [distribution]

    def mean_coefficients(self, params: Floats, covariates: Floats) -> Floats:
        """Return the mean (1, K, ...) of every coefficient, for covariates (Z, ...).

        In WTP space β_k = -t_k t_m, so E β_k = -E t_k E t_m - cov(t_k, t_m). If the two
        indices have the covariance c, that of the tastes is

            c                          if neither is lognormal,
            c E t                      if just one, t, is (by Stein's lemma),
            (exp(c) - 1) E t_k E t_m   if both are.

        Tastes of the other distributions are uncorrelated here, so that c = 0.
        """
        mean = self.taste_moments(params, covariates)[0].T
        m = self.money
        if m is not None:
            lognormal = self.taste_map.is_lognormal
            root = self._covariance_root(params)
            index_cov = root @ root[m]
            money_mean = mean[..., [m]]
            money_factor = money_mean if lognormal[m] else 1.0
            lognormal_means = np.where(lognormal, mean, 1.0) * money_factor
            both = lognormal & lognormal[m]
            with np.errstate(all="ignore"):
                cov = lognormal_means * np.where(both, np.expm1(index_cov), index_cov)
                mean = -mean * money_mean - cov
            mean[..., [m]] = money_mean
        return mean.T[None, : self.k]

    def wtp_coefficients(self, params: Floats, covariates: Floats, cost: int) -> Floats:
        """Return numbers (1, K) that, over minus the cost's, are willingness to pay.

        In WTP space those are the mean tastes themselves, with -1 for the cost.
        """
        if cost != self.money:
            return self.mean_coefficients(params, covariates)
        means = self.taste_moments(params, covariates)[0]
        return np.where(self.taste_map.priced, means, -1)[None, : self.k]

    def varies(self, params: Floats, column: int) -> bool:
        """Tell whether a taste has a standard deviation above zero."""
        return bool(self._covariance_root(params)[column].any())

    def reaches_zero(self, params: Floats, column: int, covariates: Floats) -> bool:
        """Tell whether zero lies within the range of a taste's distribution."""
        if self.taste_map.is_lognormal[column] or not self.varies(params, column):
            return False
        distribution = self.draw_distributions[self.columns.tolist().index(column)]
        if (
            distribution == ZERO_BOUNDED
        ):  # Its density falls to zero there, fast enough.
            return False
        means, sds = self.index_moments(params, covariates)
        half_width = sds[column] * quantiles(distribution, np.ones(1))
        return bool((np.abs(means[column]) <= half_width).any())


def mixing_distribution(
    rule: Rule,
    random: Random,
    correlated: Iterable[str] | bool | None,
    components: ComponentLists,
    money: int | None = None,
    corner_width: Floats | float = SHARP_CORNER,
    shifted: bool = True,
) -> MixingDistribution:
    """Read the options that say what is random, for a bound rule."""
    rule = with_components(rule, components)
    distributions = read_random(random, rule)
    names = read_correlated(correlated, distributions, rule)
    return MixingDistribution(rule, distributions, names, money, corner_width, shifted)
