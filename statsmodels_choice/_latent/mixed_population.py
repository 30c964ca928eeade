"""Latent classes within which tastes are random.

`population` has the mixture's score and Hessian, and each member simulates its own
L_qs. All classes use the same points. Adaptive draws move them to the respondent's
posterior *within each class*, so a batch's `Proposal` has the classes as a second axis.

Axes: S classes, N respondents, R draws and P parameters of a rule.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from .._data.blocks import Block, PanelBatch, Proposal
from .._estimation.population import (
    IndividualPosterior,
    Population,
    TasteFunction,
    Variation,
)
from .._mixed.drawn import DrawnPopulation
from .._mixed.draws import Draws
from .._mixed.population import MixingDistribution
from .._rules.components import components_of
from .._rules.wrappers import Excluding
from .._typing import Floats, Ints, Mask
from ..exceptions import IdentificationError
from .population import Classes, posterior_of


def _in_class(batch: PanelBatch, s: int) -> PanelBatch:
    """Return the batch with the proposals of class `s` alone."""
    if batch.proposal is None:
        return batch
    return replace(batch, proposal=Proposal(*(part[:, s] for part in batch.proposal)))


def _unused_components(member: Population) -> Mask:
    """Mark the sds of components that all, or none, of a class's alternatives share."""
    unused = np.zeros(len(member.names), dtype=bool)
    rule = member.rules[0]
    components = components_of(rule)
    if components is None or not isinstance(rule, Excluding):
        return unused
    labels = member.setting.design.alternatives
    considered = {label for i, label in enumerate(labels) if i not in rule.excluded}
    for name, sharing in components.members.items():
        position = member.positions[0][rule.names.index(components.parameters[name])]
        unused[position] = len(considered & set(sharing)) in (0, len(considered))
    return unused


class MixedClasses(Classes, DrawnPopulation):
    """Classes whose members are mixing distributions, of the same random tastes."""

    _members: Sequence[MixingDistribution]

    def __init__(
        self, members: Sequence[MixingDistribution], shared: Sequence[str]
    ) -> None:
        super().__init__(members, shared)
        self.draw_distributions = members[0].draw_distributions

    @property
    def members(self) -> Sequence[MixingDistribution]:
        """The distribution of tastes within each class."""
        return self._members

    def _placed(self) -> Iterator[tuple[MixingDistribution, Ints]]:
        return zip(self.members, self.member_positions, strict=True)

    # What each parameter is.

    @property
    def cholesky_entries(self) -> Mask:
        """Mark the entries of the classes' Cholesky factors."""
        return self.marked_in_any(
            lambda member: cast("DrawnPopulation", member).cholesky_entries
        )

    @property
    def unused(self) -> Mask:
        """Add the components that have no effect once a class has excluded rows."""
        used = self.marked_in_any(lambda m: ~(m.unused | _unused_components(m)))
        used[self.membership] = True
        return ~used

    @property
    def takes_logit_pass(self) -> bool:
        """Whether every class runs on the plain logit's kernel."""
        return all(member.takes_logit_pass for member in self.members)

    @property
    def random_distributions(self) -> list[str]:
        """The distribution of each random coefficient of a class."""
        return self.members[0].random_distributions

    def term_positions(self) -> dict[str, list[int]]:
        """Add each standard deviation, in all classes."""
        terms = super().term_positions()
        for member, positions in self._placed():
            for j in range(self.k, len(member.names)):
                listed = terms.setdefault(member.names[j], [])
                if positions[j] not in listed:
                    listed.append(int(positions[j]))
        return terms

    def variation(self, fixed: Mapping[str, float]) -> Variation:
        """Join the members' variations; links and draws get their class's name."""
        links: dict[tuple[str, str], float | None] = {}
        draws: dict[str, Hashable] = {}
        for s, (member, positions) in enumerate(self._placed()):
            full_names = [self.names[a] for a in positions]
            pairs = zip(member.names, full_names, strict=True)
            own = member.variation(
                {n: fixed[full] for n, full in pairs if full in fixed}
            )
            prefix = f"class{s + 1}:" if len(self.rules) > 1 else ""
            links |= {(prefix + a, prefix + b): v for (a, b), v in own.links.items()}
            draws |= {prefix + name: key for name, key in own.draws.items()}
        return replace(own, links=links, draws=draws)

    def notes(self) -> list[str]:
        """Add the members' notes on their distributions."""
        member = self.members[0]
        of_rule = member.rule.notes()
        return super().notes() + [n for n in member.notes() if n not in of_rule]

    def check_fixed(self, fixed: Floats) -> None:
        """Let each member check its own."""
        for s, (member, positions) in enumerate(self._placed(), 1):
            try:
                member.check_fixed(fixed[positions])
            except IdentificationError as error:
                raise IdentificationError(f"In class {s}: {error}") from None

    def with_positive_sds(self, params: Floats) -> Floats:
        """Negate each class's negative sds, with their Cholesky columns."""
        positive = params.copy()
        for member, positions in self._placed():
            positive[positions] = member.with_positive_sds(params[positions])
        return positive

    # The draws, and the simulated likelihood.

    def with_draws(self, draws: Draws) -> MixedClasses:
        """Give every member the draws, with its own part of their anchor."""
        other = super().with_draws(draws)
        anchor = draws.anchor
        other._members = [  # noqa: SLF001 (a copy of self)
            member.with_draws(
                draws if anchor is None else draws._replace(anchor=anchor[positions])
            )
            for member, positions in self._placed()
        ]
        return other

    def with_proposals(
        self, params: Floats, batch: PanelBatch, pilot: bool = False
    ) -> PanelBatch:
        """Return the batch with a proposal for each respondent in each class."""
        proposals = [
            member.with_proposals(
                params[positions], _in_class(batch, s), pilot
            ).proposal
            for s, (member, positions) in enumerate(self._placed())
        ]
        parts = zip(*cast("list[Proposal]", proposals), strict=True)
        stacked = Proposal(*(np.stack(by_class, axis=1) for by_class in parts))
        return replace(batch, proposal=stacked)

    def holds_tastes_at(self, params: Floats) -> bool:
        """Tell whether every class holds its draws as tastes."""
        return all(
            member.holds_tastes_at(params[positions])
            for member, positions in self._placed()
        )

    def _evaluated_together(self, batch: PanelBatch) -> list[tuple[Ints, PanelBatch]]:
        """List each class alone, since each has its own proposals."""
        return [(np.array([s]), _in_class(batch, s)) for s in range(len(self.rules))]

    def contributions(
        self, params: Floats, batch: PanelBatch, order: int
    ) -> list[Floats]:
        """Return the mixture's log-likelihoods, scores and Hessian, to `order`."""
        remembered = batch.memo.get(self._memo_key(params))
        if remembered is not None and order < 2:
            return remembered[: order + 1]
        evaluation = self.evaluate(params, batch, order)
        if order == 0:
            return [evaluation.loglike]
        selection = self.selection
        hessians = []
        if order == 2:  # First, since that pass gives the scores too.
            hessians = [selection.T @ evaluation.derivatives(2)[2] @ selection]
        return [evaluation.loglike, selection.T @ evaluation.scores(), *hessians]

    # Predictions.

    def approximate(self, n_sets: int) -> Population:
        """Return a copy whose members give each of `n_sets` sets few draws."""
        members = [member.approximate(n_sets) for member in self.members]
        if members[0] is self.members[0]:
            return self
        other = copy.copy(self)
        other._members = cast("list[MixingDistribution]", members)  # noqa: SLF001
        return other

    def posterior_sizes(self) -> tuple[int, int]:
        """Return the least and most draws of a posterior, for each class."""
        return self.members[0].posterior_sizes()

    def individual_posterior(
        self, params: Floats, batch: PanelBatch, n_draws: int
    ) -> IndividualPosterior:
        """Return S R candidates: each class's draws, weighted by its posterior too."""
        within = [
            member.individual_posterior(params[positions], batch, n_draws)
            for member, positions in self._placed()
        ]
        with np.errstate(divide="ignore"):
            log_priors = np.log(self.priors(params, batch.covariates))
        loglikes = np.array([posterior.loglike for posterior in within])
        class_weights, loglike = posterior_of(log_priors + loglikes)
        weights = class_weights[:, None] * [posterior.weights for posterior in within]
        # A rule with fewer parameters has zeros for the rest.
        width = max(len(rule.names) for rule in self.rules)
        tastes = np.zeros((width, len(within), *within[0].tastes.shape[1:]))
        for s, posterior in enumerate(within):
            tastes[: len(posterior.tastes), s] = posterior.tastes
        return IndividualPosterior(
            weights.reshape(-1, len(batch.people)),
            tastes.reshape(width, -1, tastes.shape[3]),
            loglike,
        )

    def posterior_mean(
        self,
        function: TasteFunction,
        params: Floats,
        posterior: IndividualPosterior,
        block: Block,
        respondent: Ints,
    ) -> Floats:
        """Add up the classes' parts of the posterior mean, (J, n)."""
        n_classes = len(self.rules)
        weights = np.split(posterior.weights, n_classes)
        tastes = np.split(posterior.tastes, n_classes, axis=1)
        total = np.zeros(block.rows.shape)
        for s, (member, positions) in enumerate(self._placed()):
            part = IndividualPosterior(weights[s], tastes[s][: len(member.rule.names)])
            total += member.posterior_mean(
                function, params[positions], part, block, respondent
            )
        return total
