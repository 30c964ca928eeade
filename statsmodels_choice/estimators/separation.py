"""Separation, when the logit likelihood has no finite maximum, with names."""

from dataclasses import dataclass, field, replace

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from .._messages import count, listing
from ..estimation.optimizer import Optimum
from ..estimation.plain_logit import pooled_logit
from ..estimation.sample import Sample
from ..estimation.separation import Verdict, find_separation, proves_overlap
from ..estimation.task import Note, Task


@dataclass(frozen=True, repr=False)
class Separation:
    """Whether some combination of terms predicts choices without error.

    It is true if the data are separated.

    Attributes
    ----------
    kind : {"none", "quasi-complete", "complete"}
        Complete if the combination ranks the chosen row strictly first in every
        set; quasi-complete if it never ranks it lower, but ties remain.
    terms : list of str
        Columns that together cause all of the separation, none of which can be
        spared. Other such groups may exist.
    undetermined : list of str
        Every coefficient without a finite maximum likelihood estimate. Under
        complete separation that is all of them.
    n_sets : int
        The number of sets in which the fitted probability of a row goes to zero.
    """

    kind: str = "none"
    terms: list[str] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)
    n_sets: int = 0

    @classmethod
    def of(cls, verdict: Verdict, names: list[str]) -> "Separation":
        """Put names to a verdict."""
        terms, undetermined = (
            [names[i] for i in np.flatnonzero(marked)]
            for marked in (verdict.causes, verdict.undetermined)
        )
        return cls(verdict.kind, terms, undetermined, verdict.n_sets)

    def note(self, remedy: str) -> Note:
        """Return the warning of a fit that these data defeat."""
        text = f"{self} The values shown for these are only where the search stopped."
        return Note(f"{text} {remedy}", PerfectSeparationWarning)

    def __bool__(self) -> bool:
        return self.kind != "none"

    def __repr__(self) -> str:
        if not self:
            return "No separation: maximum likelihood estimates exist."
        others = [name for name in self.undetermined if name not in self.terms]
        text = (
            f"The data show {self.kind} separation by {listing(self.terms, 12)}, in "
            f"{count(self.n_sets, 'choice set')}: the maximum likelihood estimate is "
            "infinite."
        )
        if others:
            rest = "other terms" if self.kind == "complete" else listing(others, 12)
            text += f" That leaves {rest} without an estimate too."
        return text


def separation_of(sample: Sample, names: list[str]) -> Separation:
    """Do `check_separation` on a sample."""
    free = np.ones(len(names), dtype=bool)
    if proves_overlap(sample, pooled_logit(sample)):
        return Separation()
    verdict = find_separation(sample, free)
    return Separation() if verdict is None else Separation.of(verdict, names)


def separation_in(
    task: Task, sample: Sample, end: Optimum | None = None
) -> Verdict | None:
    """Look for separation along the coefficients that are free, and inside at `end`."""
    k, ties = len(sample.root), task.problem.ties
    free = task.problem.free if end is None else end.interior
    if ties is not None:
        sample = replace(sample, cohorts=[]).rotated(ties.matrix[:k, :k])
    return find_separation(sample, free[:k], task.search.explain)
