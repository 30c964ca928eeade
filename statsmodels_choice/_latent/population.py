"""Latent classes: their parameters, their likelihood and its derivatives.

Respondent q has covariates z_q and weight w_q. Class s has membership coefficients γ_s,
and holds a population, its *member*, with the parameters β_s: those of a rule, or of a
distribution of tastes. The member gives L_qs(β_s), the probability of all of q's
choices, and its derivatives. Then

    prior           π_qs = exp(γ_s'z_q) / Σ_t exp(γ_t'z_q)
    log-likelihood  ℓ = Σ_q w_q ℓ_q,    ℓ_q = log Σ_s π_qs L_qs
    posterior       h_qs = π_qs L_qs / Σ_t π_qt L_qt

Score
-----
Let c_qs = log π_qs + log L_qs, the log-likelihood if q were known to be in class s, and
let g_qs and H_qs be the gradient and Hessian of log L_qs by β_s. Since
ℓ_q = log Σ_s exp(c_qs), its gradient is Σ_s h_qs ∇c_qs. With
∂ log π_qs / ∂γ_t = (δ_st - π_qt) z_q, that is

    ∂ℓ_q/∂β_s = h_qs g_qs,    ∂ℓ_q/∂γ_s = (h_qs - π_qs) z_q.                        (1)

Hessian
-------
Differentiate again, with ∇h_qs = h_qs (∇c_qs - ∇ℓ_q):

    ∇²ℓ_q = Σ_s h_qs ∇²c_qs + (Σ_s h_qs ∇c_qs ∇c_qs' - ∇ℓ_q ∇ℓ_q').

The first term is the *complete-data Hessian*, which EM's M-step uses. Its blocks are

    (β_s, β_s):  h_qs H_qs,    (γ_s, γ_t):  (π_qs π_qt - δ_st π_qs) z_q z_q',       (2)

and zero elsewhere. The second term is the posterior covariance of ∇c_qs (Louis,
"Finding the observed information matrix when using the EM algorithm"). The part
-π_qt z_q of ∇c_qs is the same for every s, so it drops out of a covariance. What is
left is u_qs = (g_qs, z_q) in the place of class s, and zero in the others. The block
of the covariance for classes s and t is therefore

    δ_st h_qs u_qs u_qs' - (h_qs u_qs)(h_qt u_qt)'.                                 (3)

Arrays
------
There are S classes, N respondents, K columns and Z covariates. `coefs` (S, width + Z)
has a row (β_s, γ_s) for each class, with β_s padded to the widest. Derivatives are
taken by all its cells, flattened by row. The model has fewer parameters, since γ_S = 0
and classes may share some: ``coefs.ravel() = A @ params``, with A the 0/1 matrix
`Classes.selection`. By the parameters, the score is then A'g and the Hessian A'HA.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block, PanelBatch
from .._data.size_limits import check_width
from .._estimation.indices import IndexDistribution
from .._estimation.population import (
    IndividualPosterior,
    MemberEvaluation,
    Population,
    Role,
    TasteFunction,
)
from .._numerics.linalg import cross
from .._rules.base import Rule
from .._typing import Floats, Ints, Mask
from .._utils.labels import resolved
from .._utils.messages import listing, suggestion
from ..exceptions import IdentificationError

# A floor that keeps posteriors, and products of two of them, from underflowing.
_MIN_LOG_POSTERIOR = -300.0


def _log_softmax(values: Floats) -> tuple[Floats, Floats]:
    """Return the log shares (S, N) of exp(values), and the log (N,) of their sum."""
    largest = values.max(axis=0)
    log_total = largest + np.log(np.exp(values - largest).sum(axis=0))
    return values - log_total, log_total


def posterior_of(log_joint: Floats) -> tuple[Floats, Floats]:
    """Return h (S, N) and ℓ_q (N,), from log π + log L."""
    log_posterior, loglike = _log_softmax(log_joint)
    return np.exp(np.maximum(log_posterior, _MIN_LOG_POSTERIOR)), loglike


def _log_priors(coefs: Floats, covariates: Floats) -> Floats:
    """Return log π (S, N) for covariates (Z, N)."""
    membership = coefs[:, coefs.shape[1] - len(covariates) :]
    return _log_softmax(membership @ covariates)[0]


class EvaluatedClasses(NamedTuple):
    """The classes `numbers`, whose member has `n_params`, evaluated together."""

    numbers: Ints
    n_params: int
    evaluation: MemberEvaluation


class MixtureEvaluation:
    """The mixture on a batch, from the evaluations of its classes.

    Attributes
    ----------
    loglike : ndarray, shape (N,)
    prior, posterior : ndarray, shape (S, N)
    """

    def __init__(
        self, evaluated: list[EvaluatedClasses], coefs: Floats, batch: PanelBatch
    ) -> None:
        self._evaluated = evaluated
        self._batch = batch
        self._shape = coefs.shape
        self._width = coefs.shape[1] - len(batch.covariates)
        log_joint = _log_priors(coefs, batch.covariates)
        self.prior = np.exp(log_joint)
        for numbers, _, evaluation in evaluated:
            log_joint[numbers] += evaluation.loglike
        self.posterior, self.loglike = posterior_of(log_joint)

    def _class_scores(self) -> Floats:
        """Return u_qs = (g_qs, z_q), of shape (S, width + Z, N)."""
        scores = np.zeros((*self._shape, len(self.loglike)))
        for numbers, n_params, evaluation in self._evaluated:
            scores[numbers, :n_params] = evaluation.scores()
        scores[:, self._width :] = self._batch.covariates
        return scores

    def scores(self) -> Floats:
        """Return each respondent's score (1), of shape (S (width + Z), N)."""
        scores = self._class_scores() * self.posterior[:, None]
        scores[:, self._width :] -= self.prior[:, None] * self._batch.covariates
        return scores.reshape(-1, scores.shape[2])

    def _complete_data_derivatives(self, order: int) -> list[Floats]:
        """Return the weighted sums of (1) and, for order 2, of (2)."""
        covariates = self._batch.covariates
        weight = self._batch.weight
        width = self._width
        n_classes = self._shape[0]
        score = np.zeros(self._shape)
        hessian = np.zeros((*self._shape, *self._shape))

        # By β_s: those of the class's member, with the weights w_q h_qs.
        class_weight = self.posterior * weight
        for numbers, n_params, evaluation in self._evaluated:
            totals = evaluation.totals(class_weight[numbers], order)
            score[numbers, :n_params] = totals[0]
            if order == 2:
                hessian[numbers, :n_params, numbers, :n_params] = totals[1]

        # By γ_s: those of a logit whose responses are the posteriors.
        score[:, width:] = (class_weight - self.prior * weight) @ covariates.T
        if order == 1:
            return [score.ravel()]
        prior_z = self.prior[:, None] * covariates  # π_qs z_q, (S, Z, N)
        weighted = prior_z * weight
        size = n_classes * len(covariates)
        outer = weighted.reshape(size, -1) @ prior_z.reshape(size, -1).T
        hessian[:, width:, :, width:] = outer.reshape(prior_z.shape[:2] * 2)
        diagonal = range(n_classes)
        hessian[diagonal, width:, diagonal, width:] -= weighted @ covariates.T
        return [score.ravel(), hessian.reshape(score.size, -1)]

    def _add_score_covariance(self, hessian: Floats) -> None:
        """Add the weighted sum of (3) to a Hessian, in place."""
        scores = self._class_scores()
        expected = scores * self.posterior[:, None]  # h_qs u_qs
        weighted = expected * self._batch.weight
        size = len(hessian)
        hessian -= cross(weighted.reshape(size, -1), expected.reshape(size, -1))
        by_class = hessian.reshape(*self._shape, *self._shape)  # A view.
        diagonal = range(self._shape[0])
        by_class[diagonal, :, diagonal] += weighted @ scores.transpose(0, 2, 1)

    def derivatives(self, order: int, complete: bool = False) -> list[Floats]:
        """Return the batch's log-likelihood and its first `order` derivatives.

        With `complete`, the Hessian is the complete-data one, without (3).
        """
        result: list[Floats] = [self.loglike @ self._batch.weight]
        if order:
            result += self._complete_data_derivatives(order)
        if order == 2 and not complete:
            self._add_score_covariance(result[2])
        return result


class Classes(Population):
    """A population of S classes, and the map between its parameters and `coefs`.

    Parameters go class by class, then the shared ones, then membership.

    Attributes
    ----------
    width : int
        The most parameters of any class's member.
    index : ndarray of int, shape (S, width + Z)
        The parameter behind each coefficient. It is -1, which stands for zero, where a
        member has fewer and for the last class's membership.
    selection : ndarray, shape (S (width + Z), parameters)
        The same as a matrix of zeros and ones.
    shared : ndarray of bool, shape (K,)
        The columns whose coefficient is common to all classes.
    groups : list
        Each distinct rule, with the classes that follow it.
    """

    def __init__(self, members: Sequence[Population], shared: Sequence[str]) -> None:
        rules = [member.rules[0] for member in members]
        super().__init__(rules)
        self._members = members
        n_classes = len(rules)
        self.classes = [f"class{s + 1}" for s in range(n_classes)]
        self.width = max(len(member.names) for member in members)
        row_length = self.width + len(self.setting.design.covariate_names)
        check_width(n_classes * row_length, f"{n_classes} classes")
        distinct = {id(rule): rule for rule in rules}.values()
        self.groups = [
            (rule, np.flatnonzero([rule is other for other in rules]))
            for rule in distinct
        ]
        shared_names = self._read_shared(shared)
        self.shared = np.isin(self.setting.columns, shared_names)

        cells = self._parameter_cells(shared_names)
        self.names = list(cells)
        self.index = np.full((n_classes, row_length), -1)
        for position, filled in enumerate(cells.values()):
            self.index[tuple(np.transpose(filled))] = position
        self.selection = (self.index.reshape(-1, 1) == np.arange(len(cells))) * 1.0

        # A shared parameter obeys the bounds of every member that has it.
        lower = np.full(len(cells), -np.inf)
        upper = np.full(len(cells), np.inf)
        for member, positions in self._placed():
            lower[positions] = np.maximum(lower[positions], member.bounds[0])
            upper[positions] = np.minimum(upper[positions], member.bounds[1])
        self.bounds = lower, upper

    def _read_shared(self, given: Sequence[str]) -> list[str]:
        """Return the names of the shared columns, then of the other shared ones."""
        columns = self.setting.columns
        others = dict.fromkeys(
            name for member in self.members for name in member.names[self.k :]
        )
        design = self.setting.design
        known = [*columns, *design.positions(), *others]
        given = [resolved(name, known) for name in given]
        terms = [name for name in given if name not in others]
        for term in terms:
            if str(term).startswith(("sd.", "chol.")) and term not in columns:
                raise ValueError(
                    f"shared names {term!r}, which is no parameter of a class. "
                    + suggestion(term, [*columns, *others])
                )
        marked = sorted({j for term in terms for j in design.find(term, "shared")})
        signs = np.array([rule.utility_signs()[marked] for rule in self.rules])
        opposed = np.ptp(signs, axis=0) == 2
        if opposed.any():
            raise ValueError(
                f"{listing(np.array(columns)[marked][opposed])} adds to utility in one "
                "class and to regret in another, so it cannot be shared."
            )
        names = [columns[j] for j in marked] + [n for n in others if n in given]
        for _, numbers in self.groups:
            if len(numbers) > 1 and set(self.members[numbers[0]].names) <= set(names):
                raise IdentificationError(
                    "Every coefficient is shared, so the classes cannot differ. Share "
                    "fewer."
                )
        return names

    def _parameter_cells(self, shared: list[str]) -> dict[str, list[tuple[int, int]]]:
        """Map each parameter's name, in order, to the cells of `coefs` that it sets."""
        cells = {}
        for s, member in enumerate(self.members):
            for j, name in enumerate(member.names):
                if name not in shared:
                    cells[f"class{s + 1}:{name}"] = [(s, j)]
        for name in shared:
            cells[name] = [
                (s, member.names.index(name))
                for s, member in enumerate(self.members)
                if name in member.names
            ]
        for s in range(len(self.rules) - 1):
            for j, name in enumerate(self.setting.design.covariate_names, self.width):
                cells[f"membership{s + 1}:{name}"] = [(s, j)]
        return cells

    @property
    def members(self) -> Sequence[Population]:
        """The population within each class."""
        return self._members

    @property
    def member_positions(self) -> list[Ints]:
        """For each class, the parameter behind each of its member's parameters."""
        return [self.index[s, : len(m.names)] for s, m in enumerate(self.members)]

    def _placed(self) -> Iterator[tuple[Population, Ints]]:
        return zip(self.members, self.member_positions, strict=True)

    def marked_in_any(self, mark: Callable[[Population], Mask]) -> Mask:
        """Mark the parameters that `mark` does in some member."""
        marked = np.zeros(len(self.names), dtype=bool)
        for member, positions in self._placed():
            marked[positions] |= mark(member)
        return marked

    @property
    def positions(self) -> list[Ints]:
        """For each class, the parameter behind each of its rule's parameters."""
        return [positions[member.positions[0]] for member, positions in self._placed()]

    @property
    def is_sd(self) -> Mask:
        """Mark the members' standard deviations."""
        return self.marked_in_any(lambda member: member.is_sd)

    @property
    def unused(self) -> Mask:
        """Mark the parameters that have no effect in any class that has them."""
        used = self.marked_in_any(lambda member: ~member.unused)
        used[self.membership] = True
        return ~used

    def of_columns(self, columns: Mask) -> Mask:
        """Mark the parameters of the marked columns, in all classes."""
        return self.marked_in_any(lambda member: member.of_columns(columns))

    @property
    def membership(self) -> Ints:
        """The positions (S - 1, Z) of the membership parameters."""
        return self.index[:-1, self.width :]

    @property
    def predictions(self) -> list[str]:
        """The values of ``predict(which=...)``."""
        return ["prob", "by_class"]

    def roles(self) -> dict[Role, int]:
        """Give the members' roles their class, and add those of membership."""
        roles = {
            (c, name, factor): int(positions[j])
            for c, (member, positions) in enumerate(self._placed())
            for (_, name, factor), j in member.roles().items()
        }
        for c, row in enumerate(self.membership):
            pairs = zip(self.setting.design.covariate_names, row.tolist(), strict=True)
            roles |= {(c, "membership", name): position for name, position in pairs}
        return roles

    def term_positions(self) -> dict[str, list[int]]:
        """Map each term to its parameters in all classes."""
        design = self.setting.design
        positions = {
            name: np.unique(self.index[:, columns]).tolist()
            for name, columns in design.positions().items()
        }
        begin = 0
        for term in design.trait_terms:
            stop = begin + len(term.columns)
            cells = self.membership[:, begin:stop]
            positions[f"membership:{term.name}"] = cells.ravel().tolist()
            begin = stop
        return positions

    def notes(self) -> list[str]:
        """Say which classes follow which rule, unless all are plain logits."""
        if all(rule.is_logit for rule in self.rules):
            return []
        notes = []
        for rule, numbers in self.groups:
            listed = ", ".join(map(str, numbers + 1))
            notes.append(" ".join([f"Class {listed}: {rule.title}.", *rule.notes()]))
        return notes

    def coefs(self, params: Floats) -> Floats:
        """Return a row (β_s, γ_s) for each class, (S, width + Z)."""
        return np.append(params, 0.0)[self.index]

    def params(self, coefs: Floats) -> Floats:
        """Undo `coefs`: make the last class the base, and average shared ones."""
        coefs = coefs.copy()
        coefs[:, self.width :] -= coefs[-1, self.width :]
        return coefs.ravel() @ self.selection / self.selection.sum(axis=0)

    def from_logits(self, betas: Floats, membership: Floats) -> Floats:
        """Return parameters under which the classes resemble logits (S, K)."""
        coefs = np.hstack([np.zeros((len(betas), self.width)), membership])
        for row, rule, beta in zip(coefs, self.rules, betas, strict=True):
            row[: len(rule.names)] = rule.starting_values(beta)
        return self.params(coefs)

    @property
    def is_specific(self) -> Mask:
        """Mark the parameters that belong to a single class."""
        return self.selection.sum(axis=0) == 1

    def exchangeable(self, movable: Mask) -> bool:
        """Tell whether classes can change places if only `movable` parameters may."""
        return bool(movable[self.is_specific].all())

    def ordered(self, params: Floats, shares: Floats) -> Floats:
        """Sort the classes of each rule from the largest share down."""
        order = np.arange(len(shares))
        for _, numbers in self.groups:
            order[numbers] = numbers[np.argsort(-shares[numbers], kind="stable")]
        return self.params(self.coefs(params)[order])

    def priors(self, params: Floats, covariates: Floats) -> Floats:
        """Return π (S, N), the probability of each class before any choice."""
        return np.exp(_log_priors(self.coefs(params), covariates))

    def evaluate(
        self, params: Floats, batch: PanelBatch, order: int = 0
    ) -> MixtureEvaluation:
        """Evaluate every class on a batch, with derivatives as far as `order`."""
        coefs = self.coefs(params)
        evaluated = []
        for numbers, own_batch in self._evaluated_together(batch):
            member = self.members[numbers[0]]
            n_params = len(member.names)
            betas = coefs[numbers, :n_params]
            evaluation = member.evaluate_members(betas, own_batch, order)
            evaluated.append(EvaluatedClasses(numbers, n_params, evaluation))
        return MixtureEvaluation(evaluated, coefs, batch)

    def _evaluated_together(self, batch: PanelBatch) -> list[tuple[Ints, PanelBatch]]:
        """List the classes that one call evaluates, and the batch as they see it."""
        return [(numbers, batch) for _, numbers in self.groups]

    # What follows a fit is the members' work. The covariates are those of membership,
    # so a member gets only their intercept.

    def mean(
        self,
        function: TasteFunction,
        params: Floats,
        block: Block,
        covariates: Floats,
        n_draws: int | None = None,
    ) -> Floats:
        """Average a function over each class's tastes, (S, ..., n)."""
        ones = np.ones((1, covariates.shape[1]))
        return np.concatenate(
            [
                member.mean(function, params[positions], block, ones, n_draws)
                for member, positions in self._placed()
            ]
        )

    def mean_coefficients(self, params: Floats, covariates: Floats) -> Floats:
        """Return each class's mean coefficients, (S, K)."""
        return np.concatenate(
            [
                member.mean_coefficients(params[positions], np.ones(1))
                for member, positions in self._placed()
            ]
        )

    def index_distributions(self, params: Floats) -> list[IndexDistribution]:
        """Describe how the tastes of each class vary over its people."""
        return [
            member.index_distributions(params[positions])[0]
            for member, positions in self._placed()
        ]

    def varies(self, params: Floats, column: int) -> bool:
        """Tell whether a coefficient differs between the people of some class."""
        return any(
            member.varies(params[positions], column)
            for member, positions in self._placed()
        )

    def reaches_zero(self, params: Floats, column: int, covariates: Floats) -> bool:
        """Tell whether a random coefficient reaches zero in some class."""
        return any(
            member.reaches_zero(params[positions], column, np.ones((1, 1)))
            for member, positions in self._placed()
        )

    def draw(
        self, params: Floats, covariates: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw each respondent's class; return it, and each class's rule and values."""
        cumulative = self.priors(params, covariates).cumsum(axis=0)[:-1]
        drawn = (cumulative < rng.random(covariates.shape[1])).sum(axis=0)
        ones = np.ones((1, len(drawn)))
        return drawn, [
            member.draw(params[positions], ones, rng)[1][0]
            for member, positions in self._placed()
        ]

    def class_weights(self, posterior: IndividualPosterior) -> Floats:
        """Return h (S, N), from a posterior whose candidates go class by class."""
        n_people = posterior.weights.shape[1]
        return posterior.weights.reshape(len(self.rules), -1, n_people).sum(axis=1)

    def individual_posterior(
        self, params: Floats, batch: PanelBatch, n_draws: int
    ) -> IndividualPosterior:
        """Return the posteriors h (S, N), with the classes' coefficients (K, S, 1)."""
        tastes = self.coefs(params)[:, : self.k].T[:, :, None]
        return IndividualPosterior(self.evaluate(params, batch).posterior, tastes)
