"""Maximum likelihood for every model: from the arguments of ``fit`` to results."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    PerfectSeparationWarning,
)

from .._messages import listing
from .._typing import Floats, Mask
from ..data.dataset import ChoiceData
from ..estimation import covariance
from ..estimation.covariance import Sampling
from ..estimation.linalg import decorrelating_basis, generalized_inverse, inverse
from ..estimation.optimizer import Problem
from ..estimation.sample import Sample
from ..estimation.task import Estimate, Note, Search, Task, announce
from ..estimation.threads import n_workers
from ..exceptions import InferenceWarning
from . import arguments, partitioned
from .base import ChoiceModel
from .record import Record
from .results import ChoiceResults, ChoiceResultsWrapper


class LikelihoodChoiceModel(ChoiceModel):
    """A choice model that is fitted by maximising its `_objective`."""

    results_class: ClassVar[type[ChoiceResults]] = ChoiceResults
    _cov_types: ClassVar[Mapping[str, str]] = covariance.DESCRIPTIONS
    _takes_dask = True

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        n_jobs: int | None = None,
    ) -> ChoiceResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            Where to start. With names, some parameters may be left out.
        method : str, default "newton"
            A trust-region Newton method. statsmodels' names ``"bfgs"``,
            ``"lbfgs"``, ``"cg"``, ``"ncg"``, ``"nm"``, ``"powell"``,
            ``"basinhopping"`` and ``"minimize"`` run SciPy's optimisers, and
            Newton steps then refine and verify their result.
        maxiter : int, optional
            The most iterations; 200 for Newton.
        disp : bool, default False
            Whether to print the iterations.
        cov_type : {"nonrobust", "HC0", "robust", "cluster", "opg"}, optional
            The inverse negative Hessian; the sandwich; the sandwich times
            n/(n-1); the clustered sandwich times G/(G-1); the outer product of
            the scores. The default is ``"nonrobust"``, or ``"robust"`` with
            sampling weights.
        cov_kwds : dict, optional
            ``{"groups": name or array}`` gives the clusters. They default to
            ``panel``.
        fixed : dict, optional
            Parameters to hold at values. They have a standard error of zero and do
            not count in the degrees of freedom.
        n_jobs : int, optional
            Threads for the sums over the data; -1 for all cores. The default uses
            up to eight where that pays. Results do not depend on it.

        Returns
        -------
        results
            ``mle_retvals["converged"]`` is true only at a verified optimum.
        """
        search = arguments.read_search(method, maxiter, disp)
        return self._fit(search, start_params, cov_type, cov_kwds, fixed, n_jobs)

    def _fit(
        self,
        search: Search,
        start_params: Any,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        fixed: Mapping[str, float] | None,
        n_jobs: int | None,
    ) -> ChoiceResultsWrapper:
        cov_type, groups = arguments.read_covariance(
            self._facts, cov_type, cov_kwds, tuple(self._cov_types)
        )
        sampling, units = self._sampling(cov_type == "cluster", groups)
        cluster_name = None
        if cov_type == "cluster":
            arguments.check_clusters(sampling.n_clusters)
            name = self._spec.keywords.get("panel") if groups is None else groups
            name = name if np.isscalar(name) else getattr(name, "name", None)
            cluster_name = None if name is None else str(name)
        names, start = self._names, None
        held = arguments.named_values({} if fixed is None else fixed, names, "fixed")
        arguments.check_bounds(held, self._bounds(), names, "fixed")
        if start_params is not None:
            start = arguments.parameter_vector(
                start_params, names, "start_params", self._origin()
            )
            arguments.check_bounds(start, self._bounds(), names, "start_params")
        sample = replace(self._sample, workers=n_workers(n_jobs))
        estimate = self._estimate(sample, held, start, search)
        if not np.isfinite(estimate.optimum.value):
            raise ValueError(
                "The likelihood is not finite where the search starts. Check "
                "start_params, fixed and offset for values far out of scale."
            )
        bread = self._bread(estimate)
        cov = self._covariance(estimate, bread, cov_type, units)
        notes = estimate.notes + self._fit_notes(estimate, cov, cov_type, sampling)
        notes = self._with_unchosen(notes)
        announce(notes)
        record = Record(
            params=estimate.params,
            held=held,
            on_bound=np.isnan(held) & ~estimate.optimum.interior,
            cov=estimate.embed(cov),
            model_cov=estimate.embed(bread),
            llf=self._llf(estimate),
            objective=estimate.optimum.value,
            cov_type=cov_type,
            clusters=sampling.clusters,
            n_clusters=sampling.n_clusters,
            cluster_name=cluster_name,
            retvals={
                "converged": estimate.converged,
                "iterations": estimate.optimum.iterations,
                "message": "a parameter has no finite estimate"
                if estimate.undetermined is not None
                else estimate.optimum.message,
            },
            settings={
                "optimizer": search.method,
                "maxiter": search.maxiter,
                "start_params": start,
            },
            notes=[note.text for note in notes],
            extras=estimate.extras,
        )
        return ChoiceResultsWrapper(self.results_class(self, record))

    def _sampling(self, clustered: bool, groups: Any) -> tuple[Sampling, Sampling]:
        """Describe how the sets were sampled, and how the likelihood's units were."""
        if self._partitioned:
            found = partitioned.sampling(self, clustered, groups)
            return found, found
        data = self._data
        clusters = data.panel if clustered else None
        if groups is not None:
            clusters = data.set_groups(groups, "cov_kwds['groups']")
        found = Sampling(data.weights, data.freq, clusters)
        return found, self._by_contribution(data, found)

    def _origin(self) -> Floats:
        """Return the default start."""
        return np.zeros(len(self._names))

    def _bounds(self) -> tuple[Floats, Floats]:
        """Return the lowest and highest value of each parameter."""
        wide = np.full(len(self._names), np.inf)
        return -wide, wide

    def _linear(self) -> Mask:
        """Mark the design's columns that enter utility as column times coefficient."""
        return np.ones(len(self._spec.design.names), dtype=bool)

    def _by_contribution(self, data: ChoiceData, sampling: Sampling) -> Sampling:
        """Restate the sampling for the rows of `_set_scores`."""
        return sampling

    def _estimate(
        self, sample: Sample, held: Floats, start: Floats | None, search: Search
    ) -> Estimate:
        """Maximise over the parameters that are NaN in `held`, without warnings."""
        return self._solve(self._task(sample, held, start, search))

    def _task(
        self, sample: Sample, held: Floats, start: Floats | None, search: Search
    ) -> Task:
        free, linear = np.isnan(held), self._linear()
        k, basis, working = len(linear), np.eye(len(held)), sample
        rotation = decorrelating_basis(sample.root, linear, free[:k])
        if rotation is not None:
            basis[:k, :k], working = rotation, sample.rotated(rotation)
        scale = np.concatenate([working.spread, np.ones(len(held) - k)])
        objective = partial(self._objective, working)
        problem = Problem(objective, scale, free, *self._bounds(), sample.unit)
        first = np.where(free, self._origin() if start is None else start, held)
        if rotation is not None and start is not None:
            first = np.where(free, np.linalg.solve(basis, first), held)
        started = start is not None
        return Task(sample, working, basis, problem, first, started, search)

    def _solve(self, task: Task) -> Estimate:
        """Find the optimum, and what there is to say about it."""
        return Estimate(task, task.best([task.start]))

    def _llf(self, estimate: Estimate) -> float:
        return estimate.optimum.value

    def _bread(self, estimate: Estimate) -> Floats | None:
        """Invert the negative Hessian of the interior parameters."""
        inside = estimate.optimum.interior
        information = -estimate.optimum.hessian[np.ix_(inside, inside)]
        if estimate.undetermined is not None:
            return generalized_inverse(information)
        return inverse(information)

    def _covariance(
        self,
        estimate: Estimate,
        bread: Floats | None,
        cov_type: str,
        sampling: Sampling,
    ) -> Floats | None:
        if cov_type == "nonrobust" or bread is None:
            return bread
        sample, params = estimate.task.working, estimate.optimum.params
        share, inside = (
            self._penalty_share(sample, params, 1),
            estimate.optimum.interior,
        )
        meat = sampling.products(
            cov_type,
            sample,
            lambda part: (self._own_scores(part, params) + share)[:, inside],
        )
        if cov_type != "opg":
            return bread @ meat @ bread
        return (
            inverse(meat)
            if estimate.undetermined is None
            else generalized_inverse(meat)
        )

    def _fit_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str, sampling: Sampling
    ) -> list[Note]:
        notes = []
        told = any(n.category is PerfectSeparationWarning for n in estimate.notes)
        if not estimate.converged and not told:
            text = (
                f"The fit did not converge: {estimate.optimum.message}. The numbers "
                "shown are not estimates. Raise maxiter, try other start_params or "
                "simplify the model."
            )
            notes.append(Note(text, ConvergenceWarning))
        if cov is None:
            matrix = "outer product" if cov_type == "opg" else "negative Hessian"
            text = (
                f"The {matrix} is not positive definite, so there are no standard "
                "errors. The data may not determine every parameter."
            )
            notes.append(Note(text, HessianInversionWarning))
        free = estimate.task.problem.free
        if (n := sampling.n_clusters) is not None and n <= free.sum():
            text = (
                f"With {n} clusters for {free.sum()} parameters the covariance is "
                "singular, and the errors are unreliable."
            )
            notes.append(Note(text, InferenceWarning))
        if self._facts.weighted and cov_type not in covariance.SANDWICHES:
            text = (
                f"cov_type={cov_type!r} treats the sampling weights as counts, so the "
                "errors are not valid for a weighted sample. Use 'robust'."
            )
            notes.append(Note(text, InferenceWarning))
        if not free.all():
            notes.append(Note(f"Held fixed: {listing(self._named(~free), 20)}."))
        return notes

    def _with_unchosen(self, notes: list[Note]) -> list[Note]:
        """Name alternatives that nobody chose, as the cause of any separation."""
        design, totals = self._spec.design, self._facts.totals
        never = [
            a for a in design.alternatives if totals.get(f"choices of {a!r}") == (0, 0)
        ]
        if not (never and design.by_alternative):
            return notes
        text = (
            f"Nobody chose alternative {listing(never)}; consider leaving its rows out."
        )
        for i, note in enumerate(notes):
            if note.category is PerfectSeparationWarning:
                return [
                    *notes[:i],
                    note._replace(text=f"{text} {note.text}"),
                    *notes[i + 1 :],
                ]
        return [*notes, Note(text)]

    def _named(self, marked: Mask) -> list[str]:
        return [self._names[i] for i in np.flatnonzero(marked)]
