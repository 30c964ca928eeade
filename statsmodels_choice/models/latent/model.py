"""The latent class multinomial logit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._keywords import takes
from ..._messages import check_count, check_option
from ..._typing import Floats, Ints, Seed
from ...data.blocks import Block
from ...data.dataset import ChoiceData
from ...data.formula.terms import check_width
from ...estimation.linalg import decorrelating_basis
from ...estimation.optimizer import Problem, maximize
from ...estimation.sample import Sample
from ...estimation.task import Estimate, Note, Search, Task
from ...exceptions import IdentificationError, InferenceWarning
from ...kernels import latent, logit
from ..arguments import FitOptions
from ..firth import MAX_TERMS
from ..fitting import LikelihoodChoiceModel
from ..panel import PanelModel
from ..results import ChoiceResultsWrapper
from .diagnosis import diagnose
from .layout import Layout
from .penalty import mixture_penalty
from .results import LatentClassMNLResults
from .search import N_STARTS, MixtureSearch, Plan, class_shares

MAX_CLASSES = 50


@dataclass(frozen=True)
class LatentOptions(FitOptions):
    """The arguments of `LatentClassMNL.fit`."""

    method: str = "hybrid"
    n_starts: int | None = None
    seed: Seed = 0
    progress: bool = False


def _with_traits(basis: Floats, sample: Sample) -> Sample:
    cohorts = [replace(c, traits=basis.T @ c.traits) for c in sample.cohorts]
    return replace(sample, cohorts=cohorts)


class LatentClassMNL(PanelModel, LikelihoodChoiceModel):
    """A mixture of conditional logits, whose classes differ in their coefficients.

    Respondent q is in class s with probability π_qs, a logit of q's traits with the
    last class as base, and makes every choice with that class's coefficients. The
    log-likelihood is Σ_q w_q log Σ_s π_qs L_qs. Without ``panel``, each set is a
    respondent.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`. `from_formula` takes the options below too. Sampling
        weights must be constant within a respondent.
    n_classes : int, default 2
    membership : str or array_like, optional
        The traits: a formula such as ``"income + age"`` or, with arrays, a row for
        each row of `exog`. An intercept is added. The default is the intercept alone.
    shared : list of str, optional
        Terms or columns whose coefficient is the same in all classes.
    penalty : {None, "firth"}
        ``"firth"`` adds Jeffreys' prior of each class's logit and of the membership
        logit, which keeps all coefficients finite.

    Notes
    -----
    Parameters are named ``class1:cost``, ``cost`` (if shared) and
    ``membership1:income``. `loglikeobs` and `score_obs` have a row per respondent.

    References
    ----------
    Bhat, "An endogenous segmentation mode choice model with an application to
    intercity travel".
    """

    results_class = LatentClassMNLResults
    _predictions = ("prob", "by_class")

    @classmethod
    def _traits(cls, own: dict[str, Any]) -> Any:
        return "1" if own.get("membership") is None else own["membership"]

    def _configure(
        self,
        n_classes: int = 2,
        membership: Any = None,
        shared: Iterable[str] | None = None,
        penalty: str | None = None,
    ) -> None:
        check_count(n_classes, "n_classes", 1, MAX_CLASSES)
        check_option("penalty", penalty, (None, "firth"))
        design, self.n_classes, self.penalty = (
            self._spec.design,
            int(n_classes),
            penalty,
        )
        if not design.trait_names:
            raise ValueError("membership has no terms. Leave it out for shares alone.")
        names = (
            [shared]
            if isinstance(shared, str)
            else [*(() if shared is None else shared)]
        )
        # The options are saved with results; the design already holds the membership.
        self._own |= {"shared": names, "membership": None}
        common = np.zeros(len(design.names), dtype=bool)
        for name in names:
            common[design.find(name, "shared")] = True
        if common.all() and n_classes > 1:
            raise IdentificationError(
                "Every coefficient is shared, so the classes cannot differ. Share "
                "fewer."
            )
        check_width(
            n_classes * (len(common) + len(design.trait_names)), f"{n_classes} classes"
        )
        if (
            penalty
            and max(len(common), n_classes * len(design.trait_names)) > MAX_TERMS
        ):
            raise ValueError(f"The penalty is limited to logits of {MAX_TERMS} terms.")
        self._n_people = self._facts.n_respondents or self._facts.n_sets
        if n_classes > self._n_people:
            raise IdentificationError(
                f"{n_classes} classes need more than {self._n_people} respondents."
            )
        self._layout = Layout(n_classes, design.names, common, design.trait_names)
        self._names = self._layout.names
        self._classes = [f"class{s + 1}" for s in range(n_classes)]

    def _objective(
        self, sample: Sample, params: Floats, order: int, complete: bool = False
    ) -> list[Any]:
        coefs, spread = self._layout.coefs(params), self._layout.spread
        out = sample.total(
            lambda c: latent.derivatives(coefs, c, order, complete), cohorts=True
        )
        with np.errstate(all="ignore"):
            out[1:] = [
                spread.T @ d @ spread if d.ndim > 1 else d @ spread for d in out[1:]
            ]
        if self.penalty:
            # An M-step can do without the penalty's curvature, which is costly.
            extra = mixture_penalty(sample, self._layout, params, order - complete)
            out[: len(extra)] = [a + b for a, b in zip(out, extra, strict=False)]
        return out

    def _penalty_share(self, sample: Sample, params: Floats, order: int) -> Any:
        if not self.penalty:
            return 0.0
        mass = sample.sum(lambda cohort: cohort.weight.sum(), cohorts=True)
        return mixture_penalty(sample, self._layout, params, order)[order] / mass

    def _states(self, sample: Sample, params: Floats, name: str) -> Floats:
        """Return each respondent's ``loglike``, ``prior`` or ``posterior``."""
        coefs = self._layout.coefs(params)
        if name == "prior":
            return np.exp(
                sample.per_respondent(lambda c: latent.log_priors(coefs, c.traits))
            )
        return sample.per_respondent(
            lambda c: getattr(latent.expectation(coefs, c), name)
        )

    def _own_loglikes(self, sample: Sample, params: Floats) -> Floats:
        return self._states(sample, params, "loglike")

    def _own_scores(self, sample: Sample, params: Floats) -> Floats:
        coefs = self._layout.coefs(params)
        scores = sample.per_respondent(lambda c: latent.respondent_scores(coefs, c))
        return scores @ self._layout.spread

    def _llf(self, estimate: Estimate) -> float:
        sample, coefs = (
            estimate.task.working,
            self._layout.coefs(estimate.optimum.params),
        )
        return float(
            sample.total(lambda c: latent.derivatives(coefs, c, 0), cohorts=True)[0]
        )

    def _tastes(self) -> Ints:
        return self._layout.index[:, : self._layout.k]

    def _term_positions(self) -> dict[str, list[int]]:
        design, index, at = self._spec.design, self._layout.index, self._layout.k
        found = {
            n: np.unique(index[:, p]).tolist() for n, p in design.positions().items()
        }
        for term in design.trait_terms:
            cells = index[:-1, at : (at := at + len(term.columns))]
            found[f"membership:{term.name}"] = cells.ravel().tolist()
        return found

    def _by_class(
        self, data: ChoiceData, sample: Sample, params: Floats
    ) -> tuple[Floats, Floats]:
        def chances(block: Block, beta: Floats) -> Floats:
            return logit.probabilities(logit.utilities(beta, block.x, block.offset))

        within = [
            sample.per_row(partial(chances, beta=b)) for b in params[self._tastes()]
        ]
        prior = self._states(sample, params, "prior")
        return prior[data.people.codes], np.column_stack(within)

    def _row_values(
        self, data: ChoiceData, sample: Sample, params: Floats, which: str
    ) -> Floats:
        prior, within = self._by_class(data, sample, params)
        return (
            within
            if which == "by_class"
            else (prior[data.sets.codes] * within).sum(axis=1)
        )

    def _log_chances(
        self, data: ChoiceData, sample: Sample, params: Floats, rng: np.random.Generator
    ) -> Floats:
        prior = self._states(sample, params, "prior")
        drawn = (prior.cumsum(axis=1)[:, :-1] < rng.random((len(prior), 1))).sum(axis=1)
        return data.utilities(params[self._tastes()][drawn])

    @takes(LatentOptions)
    def fit(self, options: LatentOptions) -> ChoiceResultsWrapper:
        """Estimate the model from many starts, and order the classes by share.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            A start of your own. It is then the only one, unless `n_starts` is given.
        method : str, default "hybrid"
            EM until it slows and then Newton; ``"em"`` alone; or ``"newton"``,
            ``"bfgs"`` or another of `ConditionalLogit.fit`'s methods, to maximise
            directly.
        maxiter : int, optional
            The most iterations of each stage; 200 for Newton, 5,000 for EM alone.
        disp, cov_type, cov_kwds, fixed, use_t, tol, full_output
            As in `ConditionalLogit.fit`. The sandwiches sum over respondents. If a
            fixed parameter belongs to a class, the classes keep their order.
        n_jobs : int, optional
            Starts to run at once or, for large data, threads as in
            `ConditionalLogit.fit`. Results do not depend on it.
        n_starts : int, optional
            The number of random starts; 40 by default. All run briefly, and 30% (at
            least six) to the end; twice as many if under three reach the best.
        seed : int, Generator or None, default 0
        progress : bool, default False
            Whether to show a progress bar.

        Returns
        -------
        results
            See `LatentClassMNLResults`.
        """
        search, n_starts = options.search(("hybrid", "em")), options.n_starts
        started = options.start_params is not None
        if n_starts is None:
            n_starts = 0 if started else N_STARTS if self.n_classes > 1 else 1
        check_count(n_starts, "n_starts", int(not started))
        plan = Plan(n_starts, options.seed, options.progress, n_jobs=options.n_jobs)
        return self._fit(search._replace(plan=plan), options)

    def _task(
        self, sample: Sample, held: Floats, start: Floats | None, search: Search
    ) -> Task:
        layout, free, root = self._layout, np.isnan(held), self._trait_root
        k, index, basis, working = layout.k, layout.index, np.eye(len(held)), sample
        movable = np.append(free, True)[index].all(axis=0)
        turn = decorrelating_basis(
            sample.root, np.ones(k, bool), movable[:k] & ~layout.shared
        )
        if turn is not None:
            working = sample.rotated(turn)
            for at in index[:, :k]:
                basis[np.ix_(at, at)] = turn
        turn = decorrelating_basis(root, np.ones(len(root), bool), movable[k:])
        if turn is not None:
            working, root = (
                working.transformed(partial(_with_traits, turn)),
                root @ turn,
            )
            for at in index[:-1, k:]:
                basis[np.ix_(at, at)] = turn
        sizes = np.tile(
            np.append(working.spread, np.linalg.norm(root, axis=0)), len(index)
        )
        scale = sizes @ layout.spread / layout.spread.sum(axis=0)
        problem = Problem(
            partial(self._objective, working), scale, free, *self._bounds(), sample.unit
        )
        first = np.where(free, 0.0 if start is None else start, held)
        first = np.where(free, np.linalg.solve(basis, first), held)
        return Task(sample, working, basis, problem, first, start is not None, search)

    def _solve(self, task: Task) -> Estimate:
        if task.search.plan is None:  # A refit, which must keep its classes in place.
            return Estimate(task, maximize(task.problem, task.start))
        layout, notes = self._layout, []
        complete = partial(self._objective, task.working, order=2, complete=True)
        search = MixtureSearch(task, layout, complete)
        runs = search.run()
        ends = [run.end for run in runs if run.end is not None]
        best = task.highest(ends)
        history = next(run.history for run in runs if run.end is best)
        if layout.exchangeable(task.problem.free):
            order = np.argsort(
                -class_shares(task.working, layout, best.params), kind="stable"
            )
            params = layout.params(layout.coefs(best.params)[order])
            params = np.where(task.problem.free, params, task.start)
            _, score, hessian = task.problem.objective(params, 2)
            best = replace(best, params=params, score=score, hessian=hessian)
        else:
            notes.append(
                Note("A class has a fixed parameter, so the classes keep their order.")
            )
        n_best = search.support(runs)
        if n_best == 1 and self.n_classes > 1 and task.search.plan.n_starts:
            text = (
                "Only one start reached the best optimum, so a better one may exist. "
                "Raise n_starts."
            )
            notes.append(Note(text, InferenceWarning))
        extras = {
            "n_best": n_best,
            "history": history,
            "starts": [
                (
                    run.brief,
                    *(
                        (run.end.value, bool(run.end.converged))
                        if run.end
                        else (np.nan, False)
                    ),
                )
                for run in runs
            ],
        }
        estimate = Estimate(task, best, notes, extras=extras)
        if not task.search.explain:
            return estimate
        return diagnose(estimate, layout, self._trait_root, self._spec.design)
