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

from .._keywords import takes
from .._messages import listing
from .._typing import Floats, Mask
from ..data.dataset import ChoiceData
from ..data.reading import columns as col
from ..estimation import covariance
from ..estimation.covariance import Sampling, TwoWay, crossed
from ..estimation.linalg import decorrelating_basis, generalized_inverse, inverse
from ..estimation.optimizer import Problem
from ..estimation.sample import Sample
from ..estimation.task import Estimate, Note, Search, Task, announce
from ..estimation.threads import n_workers
from ..exceptions import InferenceWarning
from . import arguments, partitioned
from .arguments import FitOptions
from .base import ChoiceModel
from .record import Record
from .results import ChoiceResults, ChoiceResultsWrapper


class LikelihoodChoiceModel(ChoiceModel):
    """A choice model that is fitted by maximising its `_objective`."""

    results_class: ClassVar[type[ChoiceResults]] = ChoiceResults
    _cov_types: ClassVar[Mapping[str, str]] = covariance.DESCRIPTIONS
    _takes_dask = True

    @takes(FitOptions)
    def fit(self, options: FitOptions) -> ChoiceResultsWrapper:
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
        cov_type : {"nonrobust", "HC0", "HC1", "robust", "cluster", "opg"}, optional
            The inverse negative Hessian; the sandwich (under both names, as in
            statsmodels' likelihood models); the sandwich times
            n/(n-1); the clustered sandwich times G/(G-1); the outer product of
            the scores. The default is ``"nonrobust"``, or ``"robust"`` with
            sampling weights.
        cov_kwds : dict, optional
            ``{"groups": name or array}`` gives the clusters. They default to
            ``panel``. Two names or columns give two-way clusters.
        fixed : dict, optional
            Parameters to hold at values. They have a standard error of zero and do
            not count in the degrees of freedom.
        n_jobs : int, optional
            Threads for the sums over the data; -1 for all cores. The default uses
            up to eight where that pays. Results do not depend on it.
        use_t : bool, default False
            Whether tests and limits use t and F, not the normal and χ². The degrees
            of freedom are ``df_resid``, or G - 1 with G clusters.
        tol : float, optional
            Stop once a step would change utilities by less than this. By default the
            search ends within 1e-8 standard errors of the optimum.
        full_output : bool, default True
            As in statsmodels, but ``mle_retvals`` is kept either way.

        Returns
        -------
        results
            ``mle_retvals["converged"]`` is true only at a verified optimum.
        """
        return self._fit(options.search(), options)

    def _fit(self, search: Search, options: FitOptions) -> ChoiceResultsWrapper:
        start_params, fixed = options.start_params, options.fixed
        cov_type, groups = arguments.read_covariance(
            self._facts, options.cov_type, options.cov_kwds, tuple(self._cov_types)
        )
        sampling, units = self._sampling(cov_type == "cluster", groups)
        cluster_name = None
        if cov_type == "cluster":
            arguments.check_clusters(sampling.n_clusters)
            cluster_name = arguments.cluster_name(
                self._spec.keywords.get("panel") if groups is None else groups
            )
        names, start = self._names, None
        held = arguments.named_values({} if fixed is None else fixed, names, "fixed")
        arguments.check_bounds(held, self._bounds(), names, "fixed")
        if start_params is not None:
            start = arguments.parameter_vector(
                start_params, names, "start_params", self._origin()
            )
            arguments.check_bounds(start, self._bounds(), names, "start_params")
        sample = replace(self._sample, workers=n_workers(options.n_jobs))
        estimate = self._estimate(sample, held, start, search)
        if not np.isfinite(estimate.optimum.value):
            raise ValueError(
                "The likelihood is not finite where the search starts. Check "
                "start_params, fixed and offset for values far out of scale."
            )
        bread = self._bread(estimate)
        cov = self._covariance(estimate, bread, cov_type, units)
        notes = estimate.notes + self._fit_notes(estimate, cov, cov_type, sampling)
        notes = self._data_notes() + self._with_unchosen(notes)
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
            extras=estimate.extras | {"two_way": isinstance(sampling, TwoWay)},
        )
        results = self.results_class(self, record)
        results.use_t = bool(options.use_t)
        return ChoiceResultsWrapper(results)

    def _sampling(self, clustered: bool, groups: Any) -> tuple[Sampling, Sampling]:
        """Describe how the sets were sampled, and how the likelihood's units were."""
        if self._partitioned:
            if isinstance(groups, list | tuple) and len(groups) == 2:
                both = (*groups, list(groups))
                ways = [partitioned.sampling(self, True, way) for way in both]
                return TwoWay.of(ways), TwoWay.of(ways)
            found = partitioned.sampling(self, clustered, groups)
            return found, found
        data, role = self._data, "cov_kwds['groups']"
        codes = [data.panel if clustered else None]
        if groups is not None:
            given = col.columns(data.frame, groups, role)
            if len(given) > 2:
                raise ValueError(
                    f"{role} has {len(given)} columns, but clustering is one-way or "
                    "two-way. Give one or two."
                )
            found_codes = [
                data.set_groups(series.set_axis(data.frame.index), role)
                for series in given
            ]
            codes = [*found_codes, *crossed(found_codes)]
        ways = [Sampling(data.weights, data.freq, way) for way in codes]
        units = [self._by_contribution(data, way) for way in ways]
        return TwoWay.of(ways), TwoWay.of(units)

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
        if isinstance(sampling, TwoWay) and cov is not None and inverse(cov) is None:
            text = (
                "The two-way covariance is not positive definite, so joint tests are "
                "unreliable, and a negative variance is shown as NaN. Cluster one way, "
                "by the coarser grouping."
            )
            notes.append(Note(text, InferenceWarning))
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
