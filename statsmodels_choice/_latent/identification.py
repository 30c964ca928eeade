"""Whether the data determine the free parameters within each class.

The checks are those of a single rule or distribution. A class must determine its own
parameters if the shared ones are known. A shared one may owe its estimate to any class,
as a coefficient does to the class whose scale is fixed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core.model import ModelCore
from .._estimation import nonlinear
from .._estimation.estimator import REFIT, EstimationProblem, Note
from .._mixed import identification
from .._numerics.constraints import Constraints
from .._typing import Floats, Mask
from ..exceptions import IdentificationError
from .mixed_population import MixedClasses
from .population import Classes

_Check = Callable[[int, Mask], list[Note]]
"""Judges a class, given the model's parameters that are to count as free."""


def check_classes(
    model: ModelCore, classes: Classes, constraints: Constraints, start: Floats | None
) -> list[Note]:
    """Refuse an expression or variances that are not identified, or warn of them."""
    sample = model.sample
    kind = model.spec.kind
    has_expression = model.design.nonlinear is not None
    if isinstance(classes, MixedClasses):
        may_fail = identification.may_fail(classes.members[0], sample, kind)
    else:
        may_fail = has_expression
    if not may_fail:
        return []
    model.estimator.require_evidence(sample, constraints.free & ~constraints.tied)
    problem = model.estimator.make_problem(sample, constraints, start, REFIT)
    if isinstance(classes, MixedClasses):
        check = _of_distribution(problem, classes, kind)
    else:
        check = _of_expression(problem, classes)

    def in_class(s: int, free: Mask) -> list[Note]:
        prefix = f"In class {s + 1}: "
        try:
            return [note._replace(text=prefix + note.text) for note in check(s, free)]
        except IdentificationError as error:
            raise IdentificationError(prefix + str(error)) from None

    numbers = range(len(classes.rules))
    own = constraints.free & classes.is_specific
    notes = [note for s in numbers for note in in_class(s, own)]
    if notes or (own == constraints.free).all():
        return notes
    for s in reversed(numbers[1:]):
        try:
            if not in_class(s, constraints.free):
                return []
        except IdentificationError:
            continue
    return in_class(0, constraints.free)


def _of_distribution(
    problem: EstimationProblem, classes: MixedClasses, kind: str
) -> _Check:
    """Return the mixed logit's check, for one class at a time."""
    point = identification.general_point(problem)
    constraints = problem.constraints

    def check(s: int, free: Mask) -> list[Note]:
        positions = classes.member_positions[s]
        directions = constraints.directions[:, free[constraints.free]]
        # An equality with another class's parameter lets that class determine it.
        elsewhere = np.delete(directions, positions, axis=0).any(axis=0)
        directions = directions[positions][:, ~elsewhere]
        if not directions.any():
            return []
        member = classes.members[s]
        return identification.check(
            member, problem.sample, point[positions], directions, kind
        )

    return check


def _of_expression(problem: EstimationProblem, classes: Classes) -> _Check:
    """Return the check of a rule with an expression, for one class at a time."""
    whole = problem.maximization

    def check(s: int, free: Mask) -> list[Note]:
        rule = classes.rules[s]
        own = classes.positions[s]
        start = problem.start[own]
        nonlinear.require_defined(rule, problem.working, start)
        template = replace(
            whole,
            scale=whole.scale[own],
            free=(free & ~problem.constraints.tied)[own],
            lower=whole.lower[own],
            upper=whole.upper[own],
            equalities=None,
            inequalities=None,
        )
        if template.free.any():
            nonlinear.require_identified(rule, problem.working, start, template)
        return []

    return check
