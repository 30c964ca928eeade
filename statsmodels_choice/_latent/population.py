"""Latent classes: their parameters, their likelihood and its derivatives.

`coefs` has a row per class: its rule's parameters, then its Z membership
coefficients. Derivatives are taken for all of them, flattened by row.
"""

from collections.abc import Sequence

import numpy as np

from .._data.blocks import PanelBatch
from .._data.size_limits import check_width
from .._estimation.population import IndividualPosterior, Population, Role
from .._numerics.linalg import cross
from .._rules.base import Rule
from .._typing import Floats, Ints, Mask
from .._utils.messages import listing
from ..exceptions import IdentificationError


def _log_softmax(values: Floats) -> tuple[Floats, Floats]:
    top = values.max(axis=0)
    total = top + np.log(np.exp(values - top).sum(axis=0))
    return values - total, total


def log_priors(coefs: Floats, traits: Floats) -> Floats:
    """Return the log probability (S, N) of each class before any choice."""
    return _log_softmax(coefs[:, coefs.shape[1] - len(traits) :] @ traits)[0]


class State:
    """Every class evaluated on a cohort, with derivatives as far as `order`.

    Attributes
    ----------
    loglike : ndarray, shape (N,)
    prior, posterior : ndarray, shape (S, N)
    """

    def __init__(
        self,
        groups: Sequence[tuple[Rule, Ints]],
        coefs: Floats,
        batch: PanelBatch,
        order: int,
    ) -> None:
        self._batch, self._shape, self._found = batch, coefs.shape, []
        self._width = coefs.shape[1] - len(batch.covariates)
        joint = log_priors(coefs, batch.covariates)
        self.prior = np.exp(joint)
        for rule, members in groups:
            own, sums = coefs[members, : len(rule.names)].T[..., None], joint[members]
            for run in batch.indexed_blocks():
                found = rule.evaluate(own, run.block, order)
                run.add(sums, found.loglike)
                if order:
                    self._found.append((members, len(own), run, found))
            joint[members] = sums
        posterior, self.loglike = _log_softmax(joint)
        self.posterior = np.exp(np.maximum(posterior, -300.0))

    def _class_scores(self) -> Floats:
        """Stack each class's score on the traits, (S, width + Z, N)."""
        out = np.zeros((*self._shape, len(self.loglike)))
        for members, size, run, found in self._found:
            sums = out[members, :size]
            run.add(sums, found.scores.swapaxes(0, 1))
            out[members, :size] = sums
        out[:, self._width :] = self._batch.covariates
        return out

    def scores(self) -> Floats:
        """Return each respondent's score, (S (width + Z), N)."""
        out = self._class_scores() * self.posterior[:, None]
        out[:, self._width :] -= self.prior[:, None] * self._batch.covariates
        return out.reshape(-1, out.shape[2])

    def _maximization(self, order: int) -> list[Floats]:
        """Return the derivatives of EM's problem, which holds the posteriors."""
        batch, k, (s, whole) = self._batch, self._width, self._shape
        traits, mass = batch.covariates, self.posterior * batch.weight
        score, hessian = np.zeros((s, whole)), np.zeros((s, whole, s, whole))
        for members, size, run, found in self._found:
            share, freq = run.expand(mass[members]), run.block.weight
            totals = found.totals(share if freq is None else share * freq, order)
            score[members, :size] += totals[0]
            if order == 2:
                hessian[members, :size, members, :size] += totals[1]
        score[:, k:] = (mass - self.prior * batch.weight) @ traits.T
        if order == 1:
            return [score.ravel()]
        z, spread = len(traits), self.prior[:, None] * traits
        weighted = spread * batch.weight
        outer = weighted.reshape(s * z, -1) @ spread.reshape(s * z, -1).T
        hessian[:, k:, :, k:] = outer.reshape(s, z, s, z)
        hessian[range(s), k:, range(s), k:] -= weighted @ traits.T
        return [score.ravel(), hessian.reshape(score.size, -1)]

    def derivatives(self, order: int, complete: bool = False) -> list[Floats]:
        """Return the log-likelihood and its first `order` derivatives.

        With `complete`, the Hessian is that of the M-step.
        """
        weight, (s, whole) = self._batch.weight, self._shape
        out = [self.loglike @ weight, *(self._maximization(order) if order else [])]
        if order == 2 and not complete:
            # Add the posterior covariance of the complete-data score (Louis).
            scores = self._class_scores()
            mixed = scores * self.posterior[:, None]
            weighted = mixed * weight
            out[2] -= cross(
                weighted.reshape(s * whole, -1), mixed.reshape(s * whole, -1)
            )
            within = out[2].reshape(s, whole, s, whole)
            within[range(s), :, range(s)] += weighted @ scores.transpose(0, 2, 1)
        return out


class Classes(Population):
    """Parameters go class by class, then the shared ones, then membership.

    Attributes
    ----------
    width : int
        The most parameters of any class's rule.
    index : ndarray of int, shape (S, width + Z)
        The parameter behind each coefficient. It is -1, which stands for zero, where a
        rule has fewer and for the last class's membership.
    spread : ndarray, shape (S (width + Z), parameters)
        The same as a matrix.
    shared : ndarray of bool, shape (K,)
        The columns whose coefficient is common to all classes.
    groups : list
        Each distinct rule, with the classes that follow it.
    """

    def __init__(self, rules: Sequence[Rule], shared: Sequence[str]) -> None:
        super().__init__(rules)
        traits = self.setting.design.covariate_names
        self.classes = [f"class{s + 1}" for s in range(len(rules))]
        self.width = max(len(rule.names) for rule in rules)
        check_width(len(rules) * (self.width + len(traits)), f"{len(rules)} classes")
        distinct = {id(rule): rule for rule in rules}.values()
        self.groups = [(r, np.flatnonzero([r is o for o in rules])) for r in distinct]
        common = self._read_shared(shared)
        self.shared = np.isin(self.setting.columns, common)
        self.index = np.full((len(rules), self.width + len(traits)), -1)
        cells: dict[str, list[tuple[int, int]]] = {}
        for s, rule in enumerate(rules):
            own = (j for j, name in enumerate(rule.names) if name not in common)
            cells |= {f"class{s + 1}:{rule.names[j]}": [(s, j)] for j in own}
        for name in common:
            having = ((s, r) for s, r in enumerate(rules) if name in r.names)
            cells[name] = [(s, rule.names.index(name)) for s, rule in having]
        for s in range(len(rules) - 1):
            for j, name in enumerate(traits, self.width):
                cells[f"membership{s + 1}:{name}"] = [(s, j)]
        for position, where in enumerate(cells.values()):
            self.index[tuple(np.transpose(where))] = position
        self.names = list(cells)
        self.spread = (self.index.reshape(-1, 1) == np.arange(len(cells))) * 1.0
        lower, upper = np.full((2, len(cells)), [[-np.inf], [np.inf]])
        for rule, at in zip(rules, self.positions, strict=True):
            lower[at] = np.maximum(lower[at], rule.bounds[0])
            upper[at] = np.minimum(upper[at], rule.bounds[1])
        self.bounds = lower, upper

    def _read_shared(self, given: Sequence[str]) -> list[str]:
        columns, design = self.setting.columns, self.setting.design
        shapes = dict.fromkeys(n for rule in self.rules for n in rule.names[self.k :])
        marked = sorted(
            {at for n in given if n not in shapes for at in design.find(n, "shared")}
        )
        signs = np.array([rule.utility_signs()[marked] for rule in self.rules])
        if (opposed := np.ptp(signs, axis=0) == 2).any():
            raise ValueError(
                f"{listing(np.array(columns)[marked][opposed])} adds to utility in one "
                "class and to regret in another, so it cannot be shared."
            )
        if len(marked) == self.k and len(self.rules) > len(self.groups):
            raise IdentificationError(
                "Every coefficient is shared, so the classes cannot differ. Share "
                "fewer."
            )
        return [columns[at] for at in marked] + [n for n in shapes if n in given]

    @property
    def positions(self) -> list[Ints]:
        """For each class, the parameter behind each of its rule's parameters."""
        return [self.index[s, : len(rule.names)] for s, rule in enumerate(self.rules)]

    @property
    def membership(self) -> Ints:
        """The membership parameters (S - 1, Z)."""
        return self.index[:-1, self.width :]

    def roles(self) -> dict[Role, int]:
        """Add the roles of the membership parameters."""
        roles = super().roles()
        for c, row in enumerate(self.membership):
            pairs = zip(self.setting.design.covariate_names, row.tolist(), strict=True)
            roles |= {(c, "membership", name): position for name, position in pairs}
        return roles

    @property
    def predictions(self) -> list[str]:
        """The values of ``predict(which=...)``."""
        return ["prob", "by_class"]

    def term_positions(self) -> dict[str, list[int]]:
        """Map each term to its parameters in all classes."""
        design, at = self.setting.design, 0
        found = {
            name: np.unique(self.index[:, columns]).tolist()
            for name, columns in design.positions().items()
        }
        for term in design.trait_terms:
            cells = self.membership[:, at : (at := at + len(term.columns))]
            found[f"membership:{term.name}"] = cells.ravel().tolist()
        return found

    def notes(self) -> list[str]:
        """Say which classes follow which rule, unless all are plain logits."""
        if all(rule.is_logit for rule in self.rules):
            return []
        return [
            " ".join(
                [
                    f"Class {', '.join(map(str, members + 1))}: {rule.title}.",
                    *rule.notes(),
                ]
            )
            for rule, members in self.groups
        ]

    def coefs(self, params: Floats) -> Floats:
        """Return a row for each class: its rule's parameters, then its membership's."""
        return np.append(params, 0.0)[self.index]

    def params(self, coefs: Floats) -> Floats:
        """Undo `coefs`: make the last class the base, and average shared ones."""
        coefs = coefs.copy()
        coefs[:, self.width :] -= coefs[-1, self.width :]
        return coefs.ravel() @ self.spread / self.spread.sum(axis=0)

    def from_logits(self, betas: Floats, membership: Floats) -> Floats:
        """Return parameters under which each class acts roughly as a plain logit."""
        coefs = np.hstack([np.zeros((len(betas), self.width)), membership])
        for row, rule, beta in zip(coefs, self.rules, betas, strict=True):
            row[: len(rule.names)] = rule.starting_values(beta)
        return self.params(coefs)

    def exchangeable(self, movable: Mask) -> bool:
        """Tell whether classes can change places if only some parameters may move."""
        own = self.spread.sum(axis=0) == 1
        return bool(movable[own].all())

    def ordered(self, params: Floats, shares: Floats) -> Floats:
        """Sort the classes of each rule from the largest share down."""
        order = np.arange(len(shares))
        for _, members in self.groups:
            order[members] = members[np.argsort(-shares[members], kind="stable")]
        return self.params(self.coefs(params)[order])

    def priors(self, params: Floats, traits: Floats) -> Floats:
        """Return the probability (S, n) of each class before any choice."""
        return np.exp(log_priors(self.coefs(params), traits))

    def state(self, params: Floats, batch: PanelBatch, order: int = 0) -> State:
        """Evaluate every class on a cohort."""
        return State(self.groups, self.coefs(params), batch, order)

    def draw(
        self, params: Floats, traits: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw each respondent's class."""
        edges = self.priors(params, traits).cumsum(axis=0)[:-1]
        drawn = (edges < rng.random(traits.shape[1])).sum(axis=0)
        return drawn, [*self.class_params(params)]

    def individual_posterior(
        self, params: Floats, batch: PanelBatch, n_draws: int
    ) -> IndividualPosterior:
        """Return the posterior of the classes."""
        tastes = self.coefs(params)[:, : self.k].T[:, :, None]
        return IndividualPosterior(self.state(params, batch).posterior, tastes)
