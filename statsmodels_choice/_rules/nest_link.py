"""The nested and the cross-nested logit of given utilities, and its derivatives.

**Probabilities.** A *link* l joins a row j to one of its nests m, with the share α_l;
a row's shares add up to one. The generating function is
Σ_m (Σ_l (α_l exp V_j)^(1/λ_m))^λ_m, with l over the links of nest m. That is:

    a_l = V_j + log α_l
    W_m = λ_m log Σ_l exp(a_l / λ_m)        the nest's inclusive value
    q_l = exp((a_l - W_m) / λ_m)            the link's probability within its nest
    I   = log Σ_m exp W_m                   the logsum
    Q_m = exp(W_m - I)                      the nest's probability

A row's probability is the sum of q_l Q_m over its links. The links c of the reference
row (the chosen one) are called *paths*. In the nested logit there is one, with α = 1.

    h_c = log q_c + W_m - I,      ℓ = log Σ_c exp h_c,      w_c = exp(h_c - ℓ)     (1)

Wherever m or λ stands beside a link or a path, it is that of its nest.

**Score.** ∇ is the gradient in all parameters. Let e_m = ∇λ_m, a unit vector, or zero
if the nest has no λ. As ∂W_m/∂a_l = q_l and ∂W_m/∂λ_m = -Σ_l q_l log q_l,

    g_l = ∇a_l - (log q_l) e_m,      ∇W_m = Σ_l q_l g_l,      d_l = g_l - ∇W_m     (2)

Differentiating λ log q_l = a_l - W_m gives λ ∇log q_l + (log q_l) e_m = ∇a_l - ∇W_m, so

    s_l  = ∇log q_l = d_l / λ                                                      (3)
    ∇h_c = s_c + ∇W_m - ∇I,      ∇I = Σ_m Q_m ∇W_m,      ∇ℓ = Σ_c w_c ∇h_c         (4)

**Hessian.** The derivative of g_l is ∇²a_l - e_m s_l', that of q_l is q_l s_l', and
Σ_l q_l s_l = 0 within a nest. Differentiating (2), λ s_l = g_l - ∇W_m and (4) gives

    ∇²W_m     = Σ_l q_l (∇²a_l + d_l d_l' / λ)
    ∇²log q_l = (∇²a_l - ∇²W_m - s_l e_m' - e_m s_l') / λ
    ∇²I       = Σ_m Q_m (∇²W_m + (∇W_m - ∇I)(∇W_m - ∇I)')
    ∇²ℓ       = Σ_c w_c (∇²log q_c + ∇²W_m - ∇²I + (∇h_c - ∇ℓ)(∇h_c - ∇ℓ)')

Put the first three into the last. With t_m the sum of w_c over the paths in nest m,
the coefficient of ∇²W_m is u_m, and that of ∇²a_l is f_l:

    u_m = t_m - Q_m - t_m / λ_m,      f_l = u_m q_l, plus w_l / λ if l is a path   (5)

A share is linear in the parameters, so ∇²a_l = ∇²V_j - k_l k_l' with k_l = ∇log α_l.

Lastly, d_l involves the α of every row in its nest, through k̄_m = Σ_l q_l k_l. The
code stores D_l = d_l + k̄_m instead, which involves only the link's own. As
Σ_l q_l d_l = 0, Σ_l q_l d_l d_l' = Σ_l q_l D_l D_l' - k̄_m k̄_m'. Altogether,

    ∇²ℓ =   Σ_l (u_m q_l / λ) D_l D_l'                                            (6a)
          - Σ_m Q_m (∇W_m - ∇I)(∇W_m - ∇I)'                                       (6b)
          - Σ_c (w_c / λ) (s_c e_m' + e_m s_c')                                   (6c)
          + Σ_c w_c (∇h_c - ∇ℓ)(∇h_c - ∇ℓ)'                                       (6d)
          - Σ_l f_l k_l k_l'                                                      (6e)
          - Σ_m (u_m / λ_m) k̄_m k̄_m'                                              (6f)
          + Σ_l f_l ∇²V_j                                                         (6g)

(6d) to (6f) vanish unless the model is cross-nested, and (6g) if utility is linear.

**Nests within nests.** A nest whose λ equals its parent's has no effect. So any tree
can be written in *levels*, each of which groups all nodes of the level below: a nest
gathers its own links at the first level, and at each later one, with the same λ, it
joins that part of itself to the inner nests that are complete by then. Every level
repeats the step from links to nests. For a node i in the group m, with W_i for a_l,

    W_m = λ_m log Σ_i exp(W_i / λ_m),      q_i = exp((W_i - W_m) / λ_m)            (7)
    g_i = ∇W_i - (log q_i) e_m,      ∇W_m = Σ_i q_i g_i,      d_i = g_i - ∇W_m     (8)

I, Q and (6b) then refer to the last level. A path passes one node of every level, and
adds its log q_i to h_c and its s_i = d_i / λ_m to ∇h_c. With t the sum of w_c over the
paths through a node, (5) becomes a recursion from f_m = t_m - Q_m at the last level:

    u_m = f_m - t_m / λ_m,      f_i = u_m q_i + t_i / λ_m                          (9)

Each level adds its own (6a), with d_i for D_l, and its own (6c).

**Layout.** There are P parameters, M nests and n sets of J rows, and ``...`` stands
for any axes of classes or draws. Every row has C adjacent links, padded if it is in
fewer nests. So a set has L = J × C links, of which the first C are the paths. Rows
that stand alone share one more nest, whose λ is one. Gradients are sparse in λ and α
(`SparseVectors`), so the work on a set grows with L + M, and not with L × M. Only
the later levels of a tree are dense, with P numbers for each node.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block, with_reference
from .._typing import Floats, Ints, Mask
from .evaluation import (
    ChunkedEvaluation,
    Evaluation,
    FactoredEvaluation,
    Link,
    OuterProduct,
    SecondDerivatives,
    Utilities,
    chunk_slices,
    take_chunk,
    with_offset,
)
from .nest_arrays import (
    LOG_ZERO,
    Crossing,
    Membership,
    NestEvaluation,
    SparseVectors,
    Square,
    Step,
    binned_slots,
    gather,
    per_link,
    pick,
)

_LEAST_SHARE = 1e-9
"""A smaller α is raised to this, so that log α and 1/α stay finite on the bound."""
_SHARE_ROUNDING = 1e-12
"""A last share that is negative by no more than this is taken for zero."""
_FEW_PARAMETERS = 4
"""Up to so many λ and α, dense derivatives are faster than sparse ones."""


@dataclass(frozen=True)
class Grouping:
    """A later level of a tree: it puts R nodes into G groups, alike in every set.

    Attributes
    ----------
    groups : ndarray of int, shape (R,)
        The group of each node. The last node is in the last group, and both stand for
        what is in no nest.
    lambdas : ndarray of int, shape (G,)
        The position of each group's λ; -1 where it is one.
    """

    groups: Ints
    lambdas: Ints

    @cached_property
    def _masks(self) -> Mask:
        return np.equal.outer(np.arange(len(self.lambdas)), self.groups)

    def by_link(self, values: Floats) -> Floats:
        """Give each node its group's value: (..., G, n) to (..., R, n)."""
        return values.take(self.groups, axis=-2)

    def sum(self, values: Floats) -> Floats:
        """Sum over each group's nodes: (..., R, n) to (..., G, n)."""
        return (self._masks * 1.0) @ values

    def max(self, values: Floats) -> Floats:
        """Find the largest among each group's nodes."""
        return np.stack([values[..., m, :].max(axis=-2) for m in self._masks], axis=-2)


@dataclass(frozen=True)
class NestLink(Link):
    """The structure of the nests, for A alternatives and M nests.

    The last alternative stands for any that the model has not heard of, and the last
    nest holds those that stand alone. A *position* is an index into the parameters.

    Attributes
    ----------
    nests : ndarray of int, shape (A, C)
        The nests of each alternative; -1 where it has fewer than C.
    lambdas : ndarray of int, shape (M,)
        The position of each nest's λ; -1 where it is one.
    alphas : ndarray of int, shape (A, C - 1)
        The positions of an alternative's shares in all its nests but the last, which
        gets the rest; -1 where it has fewer.
    labels : sequence
        The model's alternatives, and then those that only the nests name.
    groupings : sequence of Grouping
        The levels after the first, if there are nests within nests.
    """

    nests: Ints
    lambdas: Ints
    alphas: Ints
    labels: Sequence[Hashable]
    groupings: Sequence[Grouping] = ()

    def probabilities(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Return the probability (..., J, n) of every row: Σ q_l Q_m over its links."""

        def by_row(state: _NestState) -> Floats:
            links = state.links.q * state.membership.by_link(np.exp(state.log_nest))
            shape = (*links.shape[:-2], len(block.rows), -1, links.shape[-1])
            return links.reshape(shape).sum(axis=-2)

        return self._predict_by_chunk(by_row, value, params, block)

    def logsums(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Return the logsum I (..., n), less the reference row's utility."""
        return self._predict_by_chunk(lambda state: state.logsum, value, params, block)

    def evaluate(
        self, utilities: Utilities, params: Floats, block: Block, order: int
    ) -> Evaluation:
        """Return the log probability of the reference row, and its derivatives."""
        value, gradient, curvature = utilities
        if not order:
            gradient = None
        # The parameters of V are common to all links; each λ and α belongs to a few.
        is_sparse = np.zeros(len(params) + 1, dtype=bool)  # The last takes every -1.
        is_sparse[self.lambdas] = True
        is_sparse[self.alphas] = True
        n_in_gradient = 0 if gradient is None else len(gradient)
        common = np.flatnonzero(~is_sparse[:n_in_gradient])

        def evaluate_chunk(sets: slice) -> Evaluation:
            chunk = Utilities(
                value[..., sets],
                None if gradient is None else gradient[..., sets][common],
                {pair: second[..., sets] for pair, second in curvature.items()},
            )
            return self._evaluate_sets(
                chunk, common, take_chunk(params, sets), block.take(sets), order
            )

        chunks = self._chunks(value, len(params), len(common))
        if len(chunks) == 1:
            return evaluate_chunk(chunks[0])
        return ChunkedEvaluation(evaluate_chunk, chunks, order)

    def _chunks(self, value: Floats, n_params: int, n_common: int) -> list[slice]:
        """Cut the sets so that the gradients of links, nests and paths stay small."""
        *lead, n_others, n = value.shape
        n_paths = self.nests.shape[1]
        n_links = (n_others + 1) * n_paths
        link_cells = n_links * (n_common + n_paths)
        nest_cells = len(self.lambdas) * (n_common + 1 + len(self._nest_slots[0]))
        path_cells = n_paths * n_params
        n_nodes = sum(len(grouping.groups) for grouping in self.groupings)
        node_cells = n_nodes * max(n_params, 1)
        cells = link_cells + nest_cells + path_cells + node_cells
        return chunk_slices(n, math.prod(lead) * cells)

    def _predict_by_chunk(
        self,
        function: Callable[[_NestState], Floats],
        value: Floats,
        params: Floats,
        block: Block,
    ) -> Floats:
        """Apply a function to the state of each chunk, and join its results."""
        results = [
            function(self._state(value[..., s], take_chunk(params, s), block.take(s)))
            for s in self._chunks(value, 0, 0)
        ]
        return np.concatenate(results, axis=-1)

    # The shares α.

    @cached_property
    def _share_signs(self) -> Floats:
        """The derivative (C - 1, A, C) of a link's share by its alternative's i-th α.

        It is 1 for link i, -1 for the alternative's last link, and else 0.
        """
        has_alpha = (self.alphas >= 0).T
        link = np.arange(self.nests.shape[1])
        is_its_link = link == link[:-1, None, None]
        is_last_link = link == has_alpha.sum(axis=0)[:, None]
        return has_alpha[..., None] * (is_its_link * 1.0 - is_last_link)

    @cached_property
    def _nest_slots(self) -> tuple[Ints, Ints]:
        """The layout of k̄_m, which has a slot for each α that moves a link of m.

        It is the position (S, M) of the α in each slot, and the slot (C - 1, A, C) to
        which each entry of `_share_signs` contributes.
        """
        alphas_by_nest: list[list[int]] = [[] for _ in self.lambdas]
        slots = np.zeros(self._share_signs.shape, dtype=int)
        for i, alternative, link in np.argwhere(self._share_signs):
            alphas = alphas_by_nest[self.nests[alternative, link]]
            slots[i, alternative, link] = len(alphas)
            alphas.append(self.alphas[alternative, i])
        n_slots = max(map(len, alphas_by_nest))
        positions = np.zeros((n_slots, len(alphas_by_nest)), dtype=int)
        for nest, alphas in enumerate(alphas_by_nest):
            positions[: len(alphas), nest] = alphas
        return positions, slots

    def _link_alphas(self, alternatives: Ints) -> Ints:
        """Return the positions (C - 1, L, n) of the α of each link's alternative."""
        by_row = np.maximum(self.alphas, 0).T[:, alternatives]
        return by_row.repeat(self.nests.shape[1], axis=1)

    def _shares(self, params: Floats, alternatives: Ints) -> Floats:
        """Return each link's α (..., L, n); NaN where the others exceed one."""
        # A share starts at 0 if it is a parameter, and at 1 if it is what those leave.
        is_parameter = self._share_signs.clip(0).sum(axis=0)
        share = 1.0 - per_link(is_parameter, alternatives)
        signs = per_link(self._share_signs, alternatives)
        for sign, positions in zip(signs, self._link_alphas(alternatives), strict=True):
            share = share + sign * gather(params, positions, alternatives.shape[1])
        impossible = share < -_SHARE_ROUNDING
        return np.where(impossible, np.nan, np.maximum(share, _LEAST_SHARE))

    # The equations.

    def _state(self, value: Floats, params: Floats, block: Block) -> _NestState:
        """Compute q, Q and I from the relative utilities (..., J - 1, n)."""
        alternatives = block.positions_among(self.labels)
        n_nests = len(self.lambdas)
        nests = per_link(self.nests, alternatives)
        is_real = nests >= 0
        membership = Membership(np.where(is_real, nests, n_nests - 1), n_nests)

        a = with_reference(with_offset(value, block))
        share = None
        if self.alphas.size:
            share = self._shares(params, alternatives)
            a = a.repeat(self.nests.shape[1], axis=-2) + np.log(share)
            a = np.where(is_real, a, LOG_ZERO)
        links = _level(a, membership, self.lambdas, params, is_real)

        # (7)
        later: list[_Level] = []
        inclusive_value = links.inclusive_value
        for grouping in self.groupings:
            later.append(_level(inclusive_value, grouping, grouping.lambdas, params))
            inclusive_value = later[-1].inclusive_value
        log_top, logsum = _log_softmax(inclusive_value)
        log_nest = log_top
        for grouping, level in zip(self.groupings[::-1], later[::-1], strict=True):
            log_nest = level.log_q + grouping.by_link(log_nest)
        return _NestState(
            alternatives=alternatives,
            membership=membership,
            is_real=is_real,
            share=share,
            links=links,
            later=later,
            log_top=log_top,
            log_nest=log_nest,
            logsum=logsum,
        )

    def _dense_gradients(
        self, state: _NestState, utility_gradient: Floats, common: Ints, n_params: int
    ) -> _Gradients:
        """Compute (2) with all its entries, for a model without α."""
        membership = state.membership
        links = state.links
        g = np.zeros((n_params, *links.q.shape))
        g[common, ..., 1:, :] = utility_gradient
        link_positions = self.lambdas[membership.nests]
        for position in np.unique(self.lambdas[self.lambdas >= 0]):
            np.multiply(-links.log_q, link_positions == position, out=g[position])
        grad_nests = membership.weighted_sum(g, links.q)
        g -= membership.by_link(grad_nests)
        from_array = SparseVectors.from_array
        return _Gradients(from_array(g), from_array(grad_nests), None, None)

    def _gradients(
        self, state: _NestState, utility_gradient: Floats, common: Ints
    ) -> _Gradients:
        """Compute (2), given the gradient of V in the `common` parameters."""
        membership = state.membership
        q = state.links.q

        # In the parameters of V, g is ∇V.
        g = with_reference(utility_gradient)
        if self.alphas.size:
            g = g.repeat(self.nests.shape[1], axis=-2)
        nest_dense = membership.sum(g * q)
        link_dense = membership.by_link(nest_dense)
        np.subtract(g, link_dense, out=link_dense)

        # In λ, which has the first slot, g is -log q. Its mean is the nest's entropy.
        has_lambda = self.lambdas >= 0
        g = -state.links.log_q * has_lambda[membership.nests]
        entropy = membership.sum(g * q)
        lambda_positions = np.maximum(self.lambdas, 0)
        links = SparseVectors(
            common,
            link_dense,
            (g - membership.by_link(entropy))[None],
            lambda_positions[membership.nests][None],
        )
        nests = SparseVectors(
            common, nest_dense, entropy[None], lambda_positions[None, :, None]
        )
        if state.share is None:
            return _Gradients(links, nests, None, None)

        # In α, g is k and its mean is k̄. D keeps k as it is.
        signs = per_link(self._share_signs, state.alternatives)
        k = np.array([sign / state.share for sign in signs])
        positions, slots = self._nest_slots
        bins = per_link(slots, state.alternatives) * len(self.lambdas)
        k_bar = binned_slots(k * q, bins + membership.nests, positions.size)
        k_bar = k_bar.reshape(*k_bar.shape[:-2], *positions.shape, -1)  # (..., S, M, n)
        links = links.with_slots(k, self._link_alphas(state.alternatives))
        nests = nests.with_slots(np.moveaxis(k_bar, -3, 0), positions[..., None])
        return _Gradients(links, nests, links.later_slots(), nests.later_slots())

    def _evaluate_sets(
        self,
        utilities: Utilities,
        common: Ints,
        params: Floats,
        block: Block,
        order: int,
    ) -> FactoredEvaluation:
        """Compute ℓ, ∇ℓ and ∇²ℓ; utility's gradient is in the `common` parameters."""
        state = self._state(utilities.value, params, block)
        membership = state.membership
        n_paths = self.nests.shape[1]
        n_params = len(params)

        # (1)
        path_log_q = state.links.log_q[..., :n_paths, :]
        h = path_log_q + membership.by_link(state.log_nest, n_paths)
        log_w, loglike = _log_softmax(np.where(state.is_real[:n_paths], h, LOG_ZERO))
        if utilities.gradient is None:
            return FactoredEvaluation(loglike, np.empty(0), (), {})

        # (2)
        all_dense = n_params - len(common) <= _FEW_PARAMETERS
        if all_dense and state.share is None:
            gradients = self._dense_gradients(
                state, utilities.gradient, common, n_params
            )
        else:
            gradients = self._gradients(state, utilities.gradient, common)
            if all_dense:
                gradients = gradients.without_slots(n_params)

        # (3), for the paths only, with d = D - k̄.
        path_nodes = membership.nests[:n_paths]
        d = gradients.links.first_rows(n_paths).to_array(n_params)
        if gradients.k_bar is not None:
            d = d - gradients.k_bar.picked(path_nodes).to_array(n_params)
        path_lambda = state.links.member_lambda[..., :n_paths, :]
        steps = [Step(d / path_lambda, path_lambda, self.lambdas[path_nodes])]

        # (8), from the nests up to the last level.
        top = gradients.nests
        deviations = []
        for grouping, level in zip(self.groupings, state.later, strict=True):
            d, grad_groups = _later_gradients(top.to_array(n_params), grouping, level)
            deviations.append(SparseVectors.from_array(d))
            top = SparseVectors.from_array(grad_groups)
            path_lambda = pick(level.member_lambda, path_nodes)
            s = pick(d, path_nodes) / path_lambda
            path_nodes = grouping.groups[path_nodes]
            steps.append(Step(s, path_lambda, grouping.lambdas[path_nodes]))

        # (4)
        w = np.exp(log_w)
        top_probability = np.exp(state.log_top)
        grad_logsum = top.summed(top_probability, n_params)[..., None, :]
        grad_top = top.picked(path_nodes).to_array(n_params)
        grad_h = reduce(np.add, (step.s for step in steps)) + grad_top - grad_logsum
        scores = np.einsum("k...cn,...cn->k...n", grad_h, w)
        if order == 1:
            return FactoredEvaluation(loglike, scores, (), {})

        # Centring the sparse entries of ∇W would fill them in.
        centred = top._replace(dense=top.dense - grad_logsum[top.common])
        first = _ScoreTerms(
            w, top_probability, steps, deviations, centred, grad_h, scores
        )
        products, squares, entries = self._hessian_terms(
            state, gradients, first, utilities.curvature
        )
        crossings = [Crossing(-w / step.path_lambda, step) for step in steps]  # (6c)
        if all_dense:
            products += [OuterProduct(f, v.dense, v.dense) for f, v in squares]
            return NestEvaluation(loglike, scores, products, entries, [], crossings)
        # `squares` has (6b) with ∇W centred in the dense parameters only. If r is the
        # rest of ∇I, the Q-weighted mean of those vectors is r, so r r' completes it.
        rest = grad_logsum
        rest[top.common] = 0
        products.append(OuterProduct(np.ones(1), rest, rest))
        return NestEvaluation(loglike, scores, products, entries, squares, crossings)

    def _hessian_terms(
        self,
        state: _NestState,
        gradients: _Gradients,
        first: _ScoreTerms,
        utility_curvature: SecondDerivatives,
    ) -> tuple[list[OuterProduct], list[Square], SecondDerivatives]:
        """Return all of (6) but (6c), as outer products, squares and single entries."""
        membership = state.membership
        links = state.links
        n_paths = self.nests.shape[1]

        # (9), from the last level down to the nests, and those levels' (6a).
        t = [membership.sum(first.w)]
        for grouping in self.groupings:
            t.append(grouping.sum(t[-1]))
        f = t[-1] - first.top_probability
        later_squares = []
        for i, level in reversed(list(enumerate(state.later))):
            u = f - t[i + 1] / level.nest_lambda
            uq = level.q * self.groupings[i].by_link(u)
            later_squares.append((uq / level.member_lambda, first.deviations[i]))
            f = uq + t[i] / level.member_lambda

        # (5)
        u = f - t[0] / links.nest_lambda
        uq = links.q * membership.by_link(u)

        # (6a) and (6b)
        squares = [
            (uq / links.member_lambda, gradients.links),
            *later_squares,
            (-first.top_probability, first.centred),
        ]

        products = []
        f = uq  # Changed in place, as u q is not needed again.
        f[..., :n_paths, :] += first.w / first.steps[0].path_lambda
        if gradients.k is not None and gradients.k_bar is not None:
            deviation = first.grad_h
            deviation -= first.scores[..., None, :]
            products.append(OuterProduct(first.w, deviation, deviation))  # (6d)
            squares.append((-f, gradients.k))  # (6e)
            squares.append((-u / links.nest_lambda, gradients.k_bar))  # (6f)

        # (6g). The reference row's V is zero, so the paths are left out.
        entries = {
            pair: (second.repeat(n_paths, axis=-2) * f[..., n_paths:, :]).sum(axis=-2)
            for pair, second in utility_curvature.items()
        }
        return products, squares, entries


class _Level(NamedTuple):
    """One level's members (..., R, n), which are links or nodes, and its groups."""

    nest_lambda: Floats  # By group.
    member_lambda: Floats
    log_q: Floats  # Zero for padding, as q is.
    q: Floats
    inclusive_value: Floats  # W, by group.


def _level(
    a: Floats,
    membership: Membership | Grouping,
    lambdas: Ints,
    params: Floats,
    is_real: Mask | bool = True,
) -> _Level:
    """Compute q and W from the members' values `a`, given the positions of the λ."""
    positions = lambdas[:, None]
    nest_lambda = gather(params, positions, a.shape[-1])
    nest_lambda = np.where(positions >= 0, nest_lambda, 1.0)
    member_lambda = membership.by_link(nest_lambda)

    # Shift each nest by its largest a. Its sum is then at least one, unless the set
    # offers none of its rows; such a nest gets W = LOG_ZERO.
    shift = membership.max(a)
    scaled = (a - membership.by_link(shift)) / member_lambda
    log_total = np.log(np.maximum(membership.sum(np.exp(scaled)), 1.0))
    log_q = (scaled - membership.by_link(log_total)) * is_real
    return _Level(
        nest_lambda=nest_lambda,
        member_lambda=member_lambda,
        log_q=log_q,
        q=np.exp(log_q) * is_real,
        inclusive_value=shift + nest_lambda * log_total,
    )


def _later_gradients(
    grad_nodes: Floats, grouping: Grouping, level: _Level
) -> tuple[Floats, Floats]:
    """Return d and the groups' ∇W of (8). It overwrites `grad_nodes` (P, ..., R, n)."""
    g = grad_nodes
    for node, position in enumerate(grouping.lambdas[grouping.groups]):
        if position >= 0:
            g[position, ..., node, :] -= level.log_q[..., node, :]
    grad_groups = grouping.sum(g * level.q)
    g -= grouping.by_link(grad_groups)
    return g, grad_groups


class _NestState(NamedTuple):
    """The probabilities of some sets, by link (..., L, n) and by nest (..., M, n)."""

    alternatives: Ints  # Each row's index into the tables of `NestLink`, (J, n).
    membership: Membership
    is_real: Mask  # False for links that only pad a row to C, (L, n).
    share: Floats | None  # α; None unless the model is cross-nested.
    links: _Level  # The first level.
    later: list[_Level]  # One for each `Grouping`.
    log_top: Floats  # log Q, at the last level.
    log_nest: Floats  # The log probability of each nest's own links.
    logsum: Floats  # I, (..., n)


class _Gradients(NamedTuple):
    """The vectors of the links and nests; k and k̄ only if the model is cross-nested."""

    links: SparseVectors  # D
    nests: SparseVectors  # ∇W
    k: SparseVectors | None
    k_bar: SparseVectors | None

    def without_slots(self, n_params: int) -> _Gradients:
        """Store them all densely."""
        return _Gradients(
            self.links.without_slots(n_params),
            self.nests.without_slots(n_params),
            None if self.k is None else self.k.without_slots(n_params),
            None if self.k_bar is None else self.k_bar.without_slots(n_params),
        )


class _ScoreTerms(NamedTuple):
    """The terms of (3), (4) and (8), which the Hessian needs again."""

    w: Floats  # (..., C, n)
    top_probability: Floats  # Q
    steps: list[Step]  # One for every level.
    deviations: list[SparseVectors]  # d, at the later levels.
    centred: SparseVectors  # ∇W at the last level, less ∇I in the dense entries.
    grad_h: Floats  # (P, ..., C, n)
    scores: Floats  # ∇ℓ, (P, ..., n)


def _log_softmax(values: Floats) -> tuple[Floats, Floats]:
    """Return the log probabilities (..., R, n) of a logit, and its logsum (..., n)."""
    shift = values.max(axis=-2, keepdims=True)
    logsum = shift + np.log(np.exp(values - shift).sum(axis=-2, keepdims=True))
    return values - logsum, logsum[..., 0, :]
