"""The mixed logit, by maximum simulated likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._keywords import takes
from ..._messages import check_count, check_option
from ..._random import generator
from ..._typing import Floats, Mask, Seed
from ...data.blocks import Cohort
from ...data.dataset import ChoiceData
from ...estimation.covariance import Sampling
from ...estimation.sample import Sample
from ...estimation.task import Estimate, Note, Search, Task
from ...exceptions import ChoiceDataError
from ...inference.nesting import Spread
from ...kernels import draws as qmc
from ...kernels import mixed
from ...kernels.individual import runs_of
from ..arguments import FitOptions
from ..fitting import LikelihoodChoiceModel
from ..results import ChoiceResultsWrapper
from . import layout, search
from .population import PopulationModel
from .results import MixedLogitResults

N_DRAWS = 500
MAX_CELLS = 2**28
"""The most numbers that the draws of one respondent may need at a time."""


@dataclass(frozen=True)
class MixedOptions(FitOptions):
    """The arguments of `MixedLogit.fit`."""

    n_draws: int = N_DRAWS
    draws: str = "sobol"
    n_starts: int = 1
    seed: Seed = 0
    progress: bool = False


class MixedLogit(PopulationModel, LikelihoodChoiceModel):
    """A conditional logit whose coefficients vary over respondents.

    The likelihood of a respondent is the product of their logit probabilities,
    averaged over draws of their coefficients. Without ``panel``, each set is a
    respondent.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`. `from_formula` takes the options below too. Sampling
        weights must be constant within a respondent.
    random : dict or list
        Maps terms or columns to ``"normal"``, ``"lognormal"``,
        ``"negative lognormal"``, ``"uniform"`` or ``"triangular"``. A list means
        normal. The other coefficients are the same for everyone.
    correlated : bool or list of str, default False
        Whether the normal and lognormal coefficients are correlated, or which are.
    wtp_space : str, optional
        The cost column. Every other parameter then describes willingness to pay:
        utility is β_cost × (cost - Σ w x).

    Notes
    -----
    Parameters are named ``price`` (the mean) and ``sd.price``; for a lognormal they
    are those of the logarithm of its size. ``sd.`` is the standard deviation under
    every distribution: a uniform reaches √3 of them either way, a triangular √6.
    Correlated coefficients have a Cholesky factor instead, ``chol.time:price``.

    `loglikeobs` and `score_obs` have a row per respondent. ``res.model`` holds the
    draws of a fit; before one, the likelihood uses the default draws.

    References
    ----------
    Train, "Discrete choice methods with simulation".
    """

    results_class = MixedLogitResults

    def _configure(
        self,
        random: Any = None,
        correlated: Any = False,
        wtp_space: str | None = None,
        _draws: tuple[Any, ...] | None = None,
    ) -> None:
        design = self._spec.design
        self.random = layout.read_random(random, design)
        self.correlated = layout.read_correlated(correlated, self.random, design)
        money = layout.read_money(wtp_space, design)
        self.wtp_space = None if money is None else wtp_space
        self._layout = layout.Layout(design.names, self.random, self.correlated, money)
        self._names, self._random_names = self._layout.names, list(self.random)
        self._draws = (
            qmc.Draws(*_draws) if _draws else self._new_draws(N_DRAWS, "sobol", 0)
        )
        self._n_draws = self._draws.points.shape[1]
        # The points are saved with results, which then depend on no library's version.
        self._own |= {
            "random": self.random,
            "correlated": self.correlated,
            "_draws": tuple(self._draws),
        }

    def _new_draws(self, n: int, sequence: str, seed: Seed) -> qmc.Draws:
        return qmc.Draws.make(sequence, self._layout.columns, n, generator(seed))

    def _with_draws(self, n: int, sequence: str, seed: Seed) -> "MixedLogit":
        check_count(n, "n_draws", 1, qmc.MAX_DRAWS)
        check_option("draws", sequence, qmc.SEQUENCES)
        k, (rows, sets) = self._layout.k, self._longest_panel()
        if (cells := n * (rows + k * (sets + k))) > MAX_CELLS:
            raise ChoiceDataError(
                f"{n:,} draws for a respondent with {sets:,} sets and {k} terms need "
                f"{cells:,} numbers at once; the limit is {MAX_CELLS:,}. Use fewer "
                "draws, or check that panel= identifies respondents."
            )
        draws = self._new_draws(n, sequence, seed)
        same = draws.salt == self._draws.salt
        if same and np.array_equal(draws.points, self._draws.points):
            return self
        return self._variant(_draws=tuple(draws))

    def _longest_panel(self) -> tuple[int, int]:
        def longest(cohort: Cohort) -> Floats:
            sizes = np.zeros((2, len(cohort.people)))
            for run in runs_of(cohort):
                sizes[:, run.who] += np.outer([len(run.block.rows), 1], run.counts)
            return sizes.max(axis=1)

        found = self._sample.each(
            lambda part: np.max([*part.map(longest, True)], axis=0)
        )
        rows, sets = np.max(found, axis=0)
        return int(rows), int(sets)

    def _bounds(self) -> tuple[Floats, Floats]:
        lower, upper = super()._bounds()
        return np.where(self._layout.diagonal, 0.0, lower), upper

    def _linear(self) -> Mask:
        plain = [name not in self.random for name in self._spec.design.names]
        return np.array(plain) & (self.wtp_space is None)

    def _origin(self) -> Floats:
        return search.from_logit(self._sample, self._layout)

    def _objective(
        self, sample: Sample, params: Floats, order: int, draws: Any = None
    ) -> list[Any]:
        return sample.total(
            self._kernel(mixed.derivatives, params, order, draws), cohorts=True
        )

    def _kernel(self, function: Any, params: Floats, order: int, draws: Any) -> Any:
        draws, mixing = draws or self._draws, self._layout.mixing
        shapes = self._layout.shapes
        return lambda c: function(params, mixing, draws.of(c.people, shapes), c, order)

    def _contributions(self, sample: Sample, params: Floats, order: int) -> Floats:
        kernel = self._kernel(mixed.contributions, params, order, None)
        return sample.per_respondent(lambda cohort: kernel(cohort)[order])

    def _own_loglikes(self, sample: Sample, params: Floats) -> Floats:
        return self._contributions(sample, params, 0)

    def _own_scores(self, sample: Sample, params: Floats) -> Floats:
        return self._contributions(sample, params, 1)

    def _spread(self, fixed: Mapping[str, float]) -> Spread:
        columns, (target, source, *_) = self._spec.design.names, self._layout.mixing
        moving = [
            (columns[k], self._random_names[d - 1], fixed.get(name))
            for name, k, d in zip(self._names, target, source, strict=True)
            if d and fixed.get(name) != 0
        ]
        points = zip(self.random, self._draws.points, strict=True)
        return Spread(
            {(row, column): value for row, column, value in moving},
            self.random,
            self.wtp_space,
            {name: (self._draws.salt, row.tobytes()) for name, row in points},
        )

    def _taste_draws(self, params: Floats, at_least: int) -> Floats:
        n = qmc.power_of_two(max(at_least, self._n_draws))
        draws = qmc.common_draws(tuple(self._layout.shapes), n)
        with np.errstate(over="ignore"):
            return self._layout.mixing.tastes(params, draws)

    def _population(self, params: Floats, at_least: int) -> Floats:
        tastes = self._taste_draws(params, at_least)
        return self._layout.mixing.coefficients(tastes)[None]

    def _mean_coefficients(self, params: Floats) -> Floats:
        return self._layout.mean_coefficients(params)[None]

    def _log_chances(
        self, data: ChoiceData, sample: Sample, params: Floats, rng: np.random.Generator
    ) -> Floats:
        n, mixing = len(data.people), self._layout.mixing
        draws = [qmc.quantiles(shape, rng.random(n)) for shape in self._layout.shapes]
        tastes = mixing.tastes(params, np.array([np.ones(n), *draws]))
        return data.utilities(mixing.coefficients(tastes).T)

    @takes(MixedOptions)
    def fit(self, options: MixedOptions) -> ChoiceResultsWrapper:
        """Maximise the simulated likelihood.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            The default is the logit's estimates, improved with a few of the draws.
        method, maxiter, disp, cov_type, cov_kwds, fixed, n_jobs, use_t, tol
            As in `ConditionalLogit.fit`. The sandwiches sum over respondents. On
            small data, `n_jobs` is the number of starts to run at once.
        n_draws : int, default 500
            Draws per respondent, up to 65,536. The summary says how much noise they
            leave.
        draws : {"sobol", "halton"}, default "sobol"
            Either is scrambled.
        n_starts : int, default 1
            Starts beyond the first are random, and the best end is kept.
        seed : int, Generator or None, default 0
            For the draws and the starts.
        progress : bool, default False
            Whether to show a progress bar.

        Returns
        -------
        results
            See `MixedLogitResults`.
        """
        how, rng = options.search(), generator(options.seed)
        check_count(options.n_starts, "n_starts", 1)
        model = self._with_draws(options.n_draws, options.draws, rng)
        plan = search.Plan(options.n_starts, rng, options.progress, options.n_jobs)
        return model._fit(how._replace(plan=plan), options)

    def _task(
        self, sample: Sample, held: Floats, start: Floats | None, plan: Search
    ) -> Task:
        self._layout.check_held(held)
        first = search.from_logit(sample, self._layout) if start is None else start
        task = super()._task(sample, held, first, plan)
        scale = search.scales(task.working, self._layout, task.start)
        problem = replace(task.problem, scale=scale)
        return replace(task, problem=problem, started=start is not None)

    def _solve(self, task: Task) -> Estimate:
        few = self._draws.first(max(32, qmc.power_of_two(self._n_draws) // 8))
        rough = partial(self._objective, task.working, draws=few)
        estimate = Estimate(task, search.climb(task, self._layout, rough))
        if not task.search.explain:
            return estimate
        other = self._draws._replace(salt=self._draws.salt + 1)
        kernels = [
            self._kernel(mixed.contributions, estimate.optimum.params, 1, draws)
            for draws in (self._draws, other)
        ]
        scores = search.paired_scores(task.working, kernels)
        noise = search.noise(estimate, scores, self._bread(estimate))
        estimate = search.explained(estimate, self._layout, noise)
        estimate.notes.extend(
            search.drowned(estimate, self._layout, scores, self._n_draws)
        )
        return estimate

    def _fit_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str, sampling: Sampling
    ) -> list[Note]:
        notes = super()._fit_notes(estimate, cov, cov_type, sampling)
        se = np.sqrt(np.diag(estimate.embed(cov)).clip(0))
        ratios = estimate.extras["noise"][se > 0] / se[se > 0]
        if estimate.converged:
            notes += search.noise_notes(ratios.max(initial=0), self._n_draws)
        return notes
