"""The base of models with a simulated likelihood: their draws, and a fit's rounds.

`search` lists the stages of a fit. Those that change the draws are driven from here,
since a model is tied to its draws and each round therefore needs a new one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from .._base.model import LikelihoodChoiceModel, PanelModel, fit_and_wrap
from .._base.results import ChoiceResultsWrapper
from .._core.arguments import FitOptions
from .._core.fitted import with_options
from .._core.fitting import read_constraints, read_start
from .._data.blocks import PanelBatch
from .._estimation.estimator import Search, Starts, announce
from .._estimation.record import FitRecord, required
from .._typing import Floats
from .._utils.messages import check_count, check_option, deferred_warnings, warn
from .._utils.random import generator
from .._utils.threads import n_workers
from ..exceptions import ChoiceDataError, InferenceWarning
from . import simulation_error
from .drawn import DrawnPopulation
from .draws import MAX_DRAWS, SEQUENCES, Draws
from .search import PILOT_DRAWS, AdaptiveSearch, Pilot, SimulatedSearch

M = TypeVar("M", bound="SimulatedModel")

DEFAULT_DRAWS = 500
"""For Sobol and Halton draws."""
_FIRST_ADAPTIVE_DRAWS = 512
_FIRST_DRAWS_IF_LARGE = 256
_LARGE_SAMPLE = 8_000
"""From so many sets, adaptive draws start at the smaller number. That depends on the
data alone, so that nested models mostly share their draws."""
MAX_CELLS = 2**28
"""The most numbers that the draws of one respondent may need at a time."""

# How adaptive draws grow unasked. These are tuning choices: larger limits give less
# noise, and take longer. *Work* is draws × rows × terms × classes.
_MOST_ROUNDS = 4
_MOST_DRAWS = 2**13
_MOST_GROWTH = 4
"""The factor by which one round may raise the number of draws."""
_MOST_WORK = 1.2e9
_SMALL_WORK = 5e6
"""Below this, a second round costs so little that it is always run."""
_NOISE_EXPONENT = 0.6
"""Noise falls as this power of the draws: a little faster than with random ones."""
_GROWTH_AIM = 0.85
"""Draws that must grow aim at this share of the target, so that one round will do."""
_SURELY_TOO_NOISY = 1.3
"""If a trial expects this ratio of noise to its target, the first round has more."""
_RATIO_WITHOUT_ERRORS = 4.0
"""The ratio of noise to its target that is assumed for a fit without errors."""
_WARNED_RATIO = 1.2
"""A fit that ends above this ratio of noise to its target gives a warning."""


def _add_pilot(record: FitRecord, pilot: Pilot) -> None:
    """Add what only the pilot search knows to a round's record; give its warnings."""
    details = record.details
    if pilot.class_search is not None:
        pilot.class_search.history += required(details.class_search).history
        details.class_search = pilot.class_search
    record.notes.extend(note.text for note in pilot.notes)
    announce(pilot.notes)


class SimulatedModel(PanelModel, LikelihoodChoiceModel):
    """A model that can have draws.

    A subclass's `_configure` takes two options that a fit sets, and that are saved with
    its results: ``_draws``, the fields of its `Draws`, and ``_corner``, the
    `TasteMap.corner_width` of any censored tastes.
    """

    @property
    def _drawn(self) -> DrawnPopulation:
        return cast("DrawnPopulation", self.core.population)

    @property
    def _n_terms(self) -> int:
        """The number of the columns, and of the rule's other random parameters."""
        population = self._drawn
        return population.k + int((population.draws.columns >= population.k).sum())

    def _with_draws(self: M, draws: Draws) -> M:
        """Return this model with other draws, and with its censored corners rounded."""
        if not self._drawn.is_censored:
            return with_options(self, _draws=tuple(draws))
        estimator = cast("SimulatedSearch", self.core.estimator)
        corner_width = estimator.corner_widths(self.core.sample)
        return with_options(self, _draws=tuple(draws), _corner=corner_width)

    def _longest_panel(self) -> tuple[int, int]:
        """Return the most rows, and the most sets, that any respondent has."""

        def of_batch(batch: PanelBatch) -> Floats:
            sizes = np.zeros((2, len(batch.people)))
            for index in batch.indexed_blocks():
                set_size = len(index.block.rows)
                sizes[:, index.respondents] += np.outer([set_size, 1], index.counts)
            return sizes.max(axis=1)

        by_partition = self.core.sample.each(
            lambda sample: np.max([*sample.map(of_batch, True)], axis=0)
        )
        n_rows, n_sets = np.max(by_partition, axis=0)
        return int(n_rows), int(n_sets)

    def _cells_per_draw(self, n_rows: int, n_sets: int) -> int:
        """Count a respondent's utilities, mean attributes by set, and Hessian."""
        k = self._n_terms
        return n_rows + k * n_sets + k * k

    def _check_draws(self, n_draws: int) -> None:
        """Refuse more draws than the longest panel has memory for."""
        check_count(n_draws, "n_draws", 1, MAX_DRAWS)
        n_rows, n_sets = self._longest_panel()
        cells = n_draws * self._cells_per_draw(n_rows, n_sets)
        if cells > MAX_CELLS:
            raise ChoiceDataError(
                f"{n_draws:,} draws for a respondent with {n_sets:,} sets and "
                f"{self._drawn.k} terms need {cells:,} numbers at once; the limit "
                f"is {MAX_CELLS:,}. Use fewer draws, or check that panel= identifies "
                "respondents."
            )

    def _fit_simulated(
        self, search: Search, options: FitOptions, sequence: str, n_draws: int | None
    ) -> ChoiceResultsWrapper:
        """Fit with draws of a `sequence`, made from the seed of the search's plan."""
        check_option("draws", sequence, SEQUENCES)
        adaptive = sequence == "adaptive"
        may_grow = n_draws is None
        if n_draws is None:
            n_draws = self._first_adaptive_draws if adaptive else DEFAULT_DRAWS
        self._check_draws(n_draws)
        plan = search.plan or Starts(1)
        rng = generator(plan.seed)
        draws = Draws.make(sequence, self._drawn.draws.columns, n_draws, rng)
        search = search._replace(plan=plan._replace(seed=rng))
        if adaptive:
            return self._fit_adaptively(draws, search, options, may_grow)
        return fit_and_wrap(self._with_draws(draws), search, options)

    def _fit_adaptively(
        self, draws: Draws, search: Search, options: FitOptions, may_grow: bool
    ) -> ChoiceResultsWrapper:
        """Run the stages of an adaptive fit, as `search` numbers them."""
        # Stage 1: the pilot search.
        core = self._with_draws(draws.resized(PILOT_DRAWS)).core
        estimator = cast("AdaptiveSearch", core.estimator)
        sample = replace(core.sample, workers=n_workers(options.n_jobs))
        constraints = read_constraints(core, options)
        given_start = read_start(core, options)
        problem = estimator.make_problem(sample, constraints, given_start, search)
        pilot = estimator.find_anchor(problem)
        anchor = pilot.anchor
        iterations = pilot.iterations

        # Stage 2: the kind of draws and, before any fit has shown it, their number.
        draws, expected_ratio = estimator.choose_draws(
            problem, draws._replace(anchor=anchor), allow_tastes=True
        )
        if may_grow and expected_ratio > _SURELY_TOO_NOISY:
            n_draws = draws.points.shape[1]
            draws = draws.resized(self._next_n_draws(n_draws, expected_ratio))

        # The pilot search has tried the starts, so each round has only the anchor.
        plan = search.plan or Starts(1)
        search = search._replace(plan=plan._replace(n_starts=0, given=()))
        allow_tastes = True
        for round_number in range(1, _MOST_ROUNDS + 1):
            # Stages 3 to 5: a fit with the draws centred at the anchor.
            model = self._with_draws(draws)
            with deferred_warnings() as pending:
                res = fit_and_wrap(model, search, replace(options, start_params=anchor))
            iterations += res.mle_retvals["iterations"]

            # Stage 6: decide on another round.
            details = res.core.record.details
            error = required(details.simulation_error)
            measured = error.ratio_to_target
            ratio = _RATIO_WITHOUT_ERRORS if measured is None else measured
            is_last = round_number == _MOST_ROUNDS
            if is_last or details.separated or options.maxiter is not None:
                break
            n_draws = draws.points.shape[1]
            wanted = self._next_n_draws(n_draws, ratio) if may_grow else n_draws
            # A small fit is repeated anyway: it then hardly depends on its start.
            is_cheap = round_number == 1 and n_draws * self._work_per_draw < _SMALL_WORK
            anchor = estimator.next_anchor(problem, res.core.params)
            has_moved = details.far_from_anchor or (anchor != res.core.params).any()
            if wanted == n_draws and not (has_moved or is_cheap):
                break
            # The noise after a poor pilot search says little of that at the optimum.
            if round_number > 1 or not details.far_from_anchor:
                draws = draws.resized(wanted)
            draws = draws._replace(anchor=anchor)
            if draws.held_as_tastes and not res.converged:
                allow_tastes = False
            if details.far_from_anchor or (ratio > 1 and not draws.held_as_tastes):
                draws = estimator.choose_draws(problem, draws, allow_tastes)[0]

        # So that this model's loglike at the estimates is the fit's.
        self.core = model.core
        self._options = model.core.options
        res.mle_settings["start_params"] = given_start
        res.mle_retvals["iterations"] = iterations
        pending.release()  # Only the last round's warnings concern the user.
        _add_pilot(res.core.record, pilot)
        if res.converged and may_grow and ratio > _WARNED_RATIO:
            noise_in_se = res.simulation_noise()["ratio"].max()
            warn(
                "The seed still moves some estimates or their errors. "
                + simulation_error.describe(noise_in_se, error.se_change, draws),
                InferenceWarning,
            )
        return res

    @property
    def _first_adaptive_draws(self) -> int:
        is_large = self.core.sample_stats.n_sets >= _LARGE_SAMPLE
        return _FIRST_DRAWS_IF_LARGE if is_large else _FIRST_ADAPTIVE_DRAWS

    @property
    def _work_per_draw(self) -> int:
        n_classes = len(self._drawn.rules)
        return self.core.sample_stats.n_rows * self._n_terms * n_classes

    def _next_n_draws(self, n_draws: int, ratio_to_target: float) -> int:
        """Double the draws until the noise should meet its target, or up to a limit."""
        most = min(
            _MOST_DRAWS,
            _MOST_WORK / self._work_per_draw,
            MAX_CELLS / self._cells_per_draw(*self._longest_panel()),
            _MOST_GROWTH * n_draws,
        )
        wanted = n_draws
        expected_ratio = ratio_to_target
        aim = 1.0
        while expected_ratio > aim and 2 * wanted <= most:
            wanted *= 2
            expected_ratio = ratio_to_target * (n_draws / wanted) ** _NOISE_EXPONENT
            aim = _GROWTH_AIM
        return wanted
