"""Error components: terms of utility that some alternatives share.

Let d_jc be one if component c lists the alternative of row j, and else zero. With U for
the utility of any rule, and s = exp(z'g) for the factor of ``scale=`` (or one),

    V_j = U_j + s Σ_c η_c d_jc.                                                     (1)

The η are the rule's last parameters. A population makes them normal about zero.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._data.blocks import Block, PanelBatch
from .._typing import Floats, Mask
from .base import Curve, Rule, Shape
from .evaluation import Utilities, linear_predictor
from .linear import Linear
from .wrappers import Excluding, _Wrapper

ComponentLists: TypeAlias = Mapping[str, Iterable[Hashable] | Hashable] | None
"""The alternatives that share each error component."""
_EXAMPLE = "{'rail': ['train', 'metro']}"


class Components(_Wrapper):
    """A rule with the utility (1). Its parameters are the inner rule's, and then η.

    Attributes
    ----------
    members : dict
        The labels of each component's alternatives, as plain data.
    parameters : dict
        The name of each component's η: its own, unless the inner rule has taken that.
    """

    _unchanged = (*_Wrapper._unchanged, "special_cases", "notes")  # noqa: SLF001

    def __init__(self, inner: Rule, components: Mapping[str, list[int]]) -> None:
        super().__init__(inner)
        self.needs_labels = True
        self.is_linear = inner.is_linear
        labels = self.setting.design.alternatives
        self.members = {
            name: [labels[i] for i in positions]
            for name, positions in components.items()
        }
        self.parameters = {
            name: f"component[{name}]" if name in inner.names else name
            for name in components
        }
        self._n_inner = len(inner.names)
        # The last column is for an alternative that only new data have.
        self._is_member = np.zeros((len(components), len(labels) + 1))
        for row, positions in zip(self._is_member, components.values(), strict=True):
            row[positions] = 1

    def _indicators(self, block: Block) -> Floats:
        """Return d (C, J, n)."""
        labels = self.setting.design.alternatives
        return self._is_member[:, block.positions_among(labels)]

    def as_columns(self, batch: PanelBatch) -> PanelBatch:
        """Append d to the columns, which makes (1) a plain logit if U is one."""
        blocks = [
            replace(
                block,
                x=np.concatenate([block.x, block.compared(self._indicators(block))]),
                reference=None,
                labels=None,
            )
            for block in batch.blocks
        ]
        return replace(batch, blocks=blocks)

    def utility_scale(self, params: Floats, block: Block) -> Floats | float:
        """Return s."""
        return self.inner.utility_scale(params[: self._n_inner], block)

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return (1)."""
        eta = params[self._n_inner :, ..., 0, :]
        shared = linear_predictor(eta, self._indicators(block))
        inner = self.inner.utilities(params[: self._n_inner], block)
        return inner + self.utility_scale(params, block) * shared

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Return (1) less its value for the reference row, and its derivatives.

        The derivative by η_c is s d_c. Differentiating s by g_i multiplies it by z_i.
        """
        n_inner = self._n_inner
        inner = self.inner.relative(params[:n_inner], block, order)
        indicators = block.compared(self._indicators(block))
        scale = np.atleast_1d(self.utility_scale(params, block))[..., None, :]
        shared = scale * linear_predictor(params[n_inner:], indicators)
        value = inner.value + shared
        if inner.gradient is None or not order:
            return Utilities(value, None, {})

        gradient = np.zeros((len(params), *value.shape))
        gradient[: len(inner.gradient)] = inner.gradient
        for c, indicator in enumerate(indicators, n_inner):
            gradient[c] = scale * indicator
        curvature = dict(inner.curvature)
        scales = () if block.scales is None else block.scales
        first_g = n_inner - len(scales)
        for i, z in enumerate(scales, first_g):
            gradient[i] += z * shared
            if order == 2:
                for a, other_z in enumerate(scales[: i + 1 - first_g], first_g):
                    curvature[a, i] = curvature[a, i] + other_z * z * shared
                for c in range(n_inner, len(params)):
                    curvature[i, c] = z * gradient[c]
        return Utilities(value, gradient, curvature)

    def drawn_sums(self, params: Floats, batch: PanelBatch, order: int) -> list[Floats]:
        """Leave a plain logit's sums to its own fast kernel."""
        if self.inner.is_logit:
            return self.inner.drawn_sums(params, self.as_columns(batch), order)
        return super().drawn_sums(params, batch, order)

    def shapes(self) -> Sequence[Shape]:
        """Add η."""
        return [*self.inner.shapes(), *map(Shape, self.parameters.values())]

    def starting_values(self, beta: Floats) -> Floats:
        """Start η at zero."""
        return np.pad(self.inner.starting_values(beta), (0, len(self.members)))

    def check_free(self, free: Mask) -> None:
        """Let the inner rule check its parameters."""
        self.inner.check_free(free[: self._n_inner])

    def evidence(self, block: Block) -> Floats:
        """Count every set for η, whose variances the population judges."""
        every_set = super().evidence(block)
        return np.append(self.inner.evidence(block), every_set[self._n_inner :])

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Columns enter as they do under the inner rule."""
        return self.inner.curve(column, fixed)

    def remarks(self, params: Floats) -> list[str]:
        """Let the inner rule comment on its parameters."""
        return self.inner.remarks(params[: self._n_inner])

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Let the inner rule warn of its parameters."""
        return self.inner.doubts(params[: self._n_inner], on_bound[: self._n_inner])


def with_components(rule: Rule, components: ComponentLists) -> Rule:
    """Read ``components=``, and add them to a bound rule."""
    if components is None:
        return rule
    if not isinstance(components, Mapping):
        raise TypeError(
            f"components must map names to lists of alternatives, as in {_EXAMPLE}."
        )
    if not components:
        return rule
    if isinstance(rule, Excluding):  # It must stay outermost, to make the choice.
        return Excluding(with_components(rule.inner, components), rule.labels)
    _check_takes_components(rule)
    positions = {}
    for name, labels in components.items():
        if not isinstance(name, str):
            raise TypeError(f"A component's name must be text, and {name!r} is not.")
        role = f"components[{name!r}]"
        if isinstance(labels, Iterable) and not isinstance(labels, str):
            found = rule.setting.find_alternatives(labels, role)
        else:
            found = rule.setting.find_alternatives([labels], role)
        if not found:
            raise ValueError(f"{role} is empty. List the alternatives that share it.")
        positions[name] = sorted(set(found))
    return Components(rule, positions)


def _check_takes_components(rule: Rule) -> None:
    """Refuse a rule that makes its choice without a link, and so would ignore them."""
    while isinstance(rule, _Wrapper):
        rule = rule.inner
    cls = type(rule)
    has_own_choice = (
        cls.evaluate not in (Rule.evaluate, Linear.evaluate)
        or cls.probabilities is not Rule.probabilities
    )
    if has_own_choice:
        raise ValueError(
            f"components adds to utility, and {cls.__name__} computes its own "
            "probabilities. Give it a column that marks the alternatives, make that "
            "random, and fix its mean at zero."
        )


def without_components(rule: Rule) -> Rule:
    """Undo `with_components`."""
    components = components_of(rule)
    if components is None:
        return rule
    if isinstance(rule, Excluding):
        return Excluding(components.inner, rule.labels)
    return components.inner


def components_of(rule: Rule) -> Components | None:
    """Find the error components of a rule, if it has any."""
    if isinstance(rule, Excluding):
        rule = rule.inner
    return rule if isinstance(rule, Components) else None
