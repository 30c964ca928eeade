"""Hausman and McFadden's test of the independence of irrelevant alternatives.

If the logit is true, so is the logit of the choices among fewer alternatives. Let θ_f
be the estimates from all the data, and θ_r those without some alternatives and the
choices of them. The smaller data leave some directions N of θ undetermined, such as a
dropped alternative's constant or, if the base is dropped, the level of the constants.
The rows of L span what is determined, L N = 0, and with d = L (θ_r - θ_f),

    H = d' Δ⁻ d ~ χ²(rank Δ),    Δ = Var d.                                      (1)

H is the same for any such L, and so for any base. With B = (-Hessian)⁻¹ for each fit,

    Δ = L (B_r - B_f) L',                                                        (2)

since θ_f is efficient. In a sample (2) need not be positive semidefinite. It always is
if both B are inverses of the information that is expected at θ_f, which then stands in.

Where the fit has a sandwich, θ_f is not efficient. With each set's scores s, of which
s_r is zero if the set is left out, Δ is the meat of the same sandwich for the terms

    L (B_r s_r - B_f s_f).                                                       (3)

That is seemingly unrelated estimation, as in Stata's ``suest``.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg, stats

from .._core.diagnostics import TOO_SMALL
from .._core.fitted import FittedModel, Results, fit_of
from .._data.dataset import ChoiceData
from .._estimation.covariance import SANDWICHES, Sampling, corrected, true_size
from .._estimation.estimator import REFIT, Estimator
from .._estimation.prediction import Predictor
from .._estimation.sample import Sample, add_tuples
from .._estimation.sources import sample_of
from .._numerics.constraints import Constraints
from .._numerics.linalg import inverse
from .._typing import Floats, Ints, Mask
from .._utils.messages import explains_keywords, listing, suggestion, warn
from ..exceptions import ChoiceDataError, InferenceWarning, LevelWarning
from .lrtest import LRTestResult

Change = Callable[[ChoiceData], ChoiceData | None]
"""Makes other data from a part of the estimation data; None if no set is left."""

_NO_INFORMATION = 1e-10
"""A direction that keeps less than this share of its information is not determined."""
_NO_VARIANCE = 1e-8
"""An eigenvalue of Δ counts as zero below this share of the variance of θ_r."""
_LEVEL = 0.05
"""A rejection at this level is checked against the expected information."""
_MAX_TRUE_SIZE = 0.08
"""A 5% test that few clusters make reject more often than this gets a warning."""


@dataclass(frozen=True, repr=False)
class IIATestResult(LRTestResult):
    """The outcome of `iia_test`, with the attributes of `LRTestResult`."""

    def __repr__(self) -> str:
        head = (
            f"Hausman-McFadden test of IIA: {self.distribution} = "
            f"{self.statistic:.4f}, p = {self.pvalue:.4g}"
        )
        return "\n".join([head, *self.notes])


@explains_keywords
def iia_test(res: Results, drop: Hashable | Iterable[Hashable]) -> LRTestResult:
    """Test the independence of irrelevant alternatives, as Hausman and McFadden do.

    The model is fitted again without some alternatives and the choices of them. If the
    logit is true, the coefficients that are still identified change only by chance.

    Parameters
    ----------
    res : results
        Of a `ConditionalLogit` with ``alt``, fitted to choices or counts. If it has a
        robust or clustered covariance, or sampling weights, so has the test.
    drop : label or list of labels
        The alternatives to leave out, which may include the base.

    Returns
    -------
    LRTestResult
        With ``statistic``, ``df``, ``pvalue`` and ``notes``. A small p-value speaks
        against the logit.

    Raises
    ------
    ValueError
        If the model does not assume the independence, or if the other alternatives
        leave no coefficient to compare.

    Examples
    --------
    Do the coefficients stay the same without air, which is mode 1?

    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> res = model.fit()
    >>> test = smc.iia_test(res, drop=1)
    >>> print(f"{test.statistic:.1f} on {test.df} degrees of freedom")
    33.3 on 4 degrees of freedom
    """
    fit = fit_of(res, "iia_test")
    _check_model(fit)
    dropped = _read_labels(drop, list(fit.model.design.alternatives))
    comparison = _Comparison(fit, dropped)
    notes = [f"The second fit leaves out {listing(dropped)}."]
    if fit.record.cov_type in SANDWICHES or fit.model.sample_stats.weighted:
        test = _sandwich_test(fit, comparison)
    else:
        test = _classical_test(fit, comparison)
    notes += test.notes
    if fit.record.on_bound.any() or len(fit.binding):
        text = (
            "The fit lies on a bound or an inequality. The test holds both fits there, "
            "so it is only a rough guide. Test a fit without that constraint."
        )
        warn(text, InferenceWarning)
        notes.append(text)
    return replace(test, notes=tuple(notes))


def _check_model(fit: FittedModel) -> None:
    """Refuse what the test has no meaning for."""
    model = fit.model
    population = model.population
    rule = population.rules[0]
    while hasattr(rule, "inner"):  # A scale or a nonlinear term leaves it a logit.
        rule = rule.inner
    cause = None
    if population.classes:
        cause = "latent classes"
    elif population.by_respondent:
        cause = "the random tastes of a mixed logit"
    elif not rule.is_logit:
        cause = f"{rule.label} ({rule.title})"
    if cause is not None:
        raise ValueError(
            "iia_test is for the conditional logit, which assumes the independence of "
            f"irrelevant alternatives. A model with {cause} need not. Test a "
            "ConditionalLogit of the same formula."
        )
    if model.estimator.penalized:
        raise ValueError(
            "iia_test compares maximum likelihood estimates, and Firth's are "
            "penalized. Test a ConditionalLogit of the same formula."
        )
    if not model.design.alternatives:
        raise ValueError(
            "iia_test drops alternatives by their labels, so build the model with alt=."
        )
    if model.spec.kind not in ("choice", "count"):
        raise ValueError(
            f"iia_test is for single choices and counts, not response="
            f"{model.spec.kind!r}. Test a model of the first choices."
        )
    if not fit.converged:
        raise ValueError(
            "The fit did not converge, so iia_test has no estimates to compare. See "
            "the notes in its summary."
        )


def _read_labels(
    drop: Hashable | Iterable[Hashable], labels: list[Hashable]
) -> list[Hashable]:
    is_one = isinstance(drop, str) or not isinstance(drop, Iterable)
    if is_one or (isinstance(drop, tuple) and drop in labels):
        drop = [cast("Hashable", drop)]
    given = list(cast("Iterable[Hashable]", drop))
    for label in given:
        if label not in labels:
            raise ValueError(
                f"drop names {label!r}, which is not an alternative. "
                + suggestion(label, labels)
            )
    dropped = [label for label in labels if label in given]
    if not 0 < len(dropped) <= len(labels) - 2:
        raise ValueError(
            "drop must name at least one alternative, and leave at least two of "
            f"{listing(labels, 12)}."
        )
    return dropped


def _rows_and_sets_left(dropped: list[Hashable], data: ChoiceData) -> tuple[Mask, Mask]:
    """Mark the other alternatives' rows, and the sets with a choice among them."""
    rows = np.array([label not in dropped for label in data.alt_labels])[data.alt]
    has_answer = data.sets.tally(rows & (data.numbers > 0)) > 0
    return rows, has_answer & (data.sets.tally(rows) > 1)


def _without(dropped: list[Hashable], data: ChoiceData) -> ChoiceData | None:
    """Leave out some alternatives, and the choices of them."""
    rows, sets = _rows_and_sets_left(dropped, data)
    if not sets.any():
        return None
    part = data.select(sets)
    rows = rows[sets[data.sets.codes]]
    by_row = ("rows", "scope", "settled", "exog", "chosen", "alt", "offset", "answers")
    columns = {name: getattr(part, name) for name in (*by_row, "variables")}
    kept = {name: v[rows] for name, v in columns.items() if v is not None}
    kept["exog"] = np.asfortranarray(kept["exog"])
    return replace(part, sets=part.sets.select(rows), **kept)


def _expected(fit: FittedModel) -> Change:
    """Replace answers by their expectations, so that -Hessian is the information."""
    population = fit.model.population
    params = fit.params

    def expected(data: ChoiceData) -> ChoiceData:
        totals = np.bincount(data.sets.codes, data.numbers)[data.sets.codes]
        counts = totals * Predictor(population, data).probabilities(params)
        return replace(data, response="count", answers=counts, chosen=counts > 0)

    return expected


def _changed_sample(
    estimator: Estimator, basis: Floats | None, changes: list[Change], data: ChoiceData
) -> Sample:
    """Change a part of the data, and cut it into blocks in the working basis."""
    for change in changes:
        changed = change(data)
        if changed is None:
            return Sample([], 0, np.empty((0, 0)))
        data = changed
    sample = sample_of(estimator, data, 1)
    return sample if basis is None else replace(sample, root=basis).rotated(basis)


class _Contrast(NamedTuple):
    """L (r, P), which is the identity on the parameters that are `kept`."""

    matrix: Floats
    kept: Ints
    held: Ints


class _Comparison:
    """The two fits, in the working basis of the first.

    Attributes
    ----------
    difference : ndarray, shape (r,)
        d.
    restricted_cov, full_cov : ndarray, shape (r, r)
        L B_r L' and L B_f L'.
    """

    def __init__(self, fit: FittedModel, dropped: list[Hashable]) -> None:
        model = fit.model
        self._source = model.source
        self._estimator = model.estimator
        self._dropped = dropped
        self._without: Change = partial(_without, dropped)
        self._expected = _expected(fit)
        # Limits that do not bind must not act on the second fit alone.
        active = fit.active_constraints
        fixed = np.where(fit.record.on_bound, fit.params, active.fixed)
        self._constraints = Constraints.of(
            fixed, model.population.bounds, active.equations
        )
        problem = self._estimator.make_problem(
            model.sample, self._constraints, fit.params, REFIT
        )
        self._full = problem.working
        self._params = problem.start
        k = model.population.k
        is_rotated = problem.working is not problem.sample
        self._basis = problem.basis[:k, :k] if is_rotated else None

        restricted = self._sample(self._without)
        if not restricted.n_sets:
            raise ChoiceDataError(
                f"Without {listing(dropped)}, no set has a choice among two or more "
                "alternatives. Drop fewer."
            )
        self._contrast = self._identified(problem.maximization.scale)
        self._refit(restricted)
        matrix = self._contrast.matrix
        full_bread = self._inverse(self._information(self._full), self._constraints)
        self._full_influence = full_bread @ matrix.T
        self.full_cov = matrix @ self._full_influence

    def _sample(self, *changes: Change) -> Sample:
        build = partial(_changed_sample, self._estimator, self._basis, list(changes))
        sample = self._source.sample_from(build)
        return replace(
            sample,
            n_sets=sum(sample.each(lambda part: part.n_sets)),
            root=self._full.root,
            mean_weight=self._full.mean_weight,
            shape_scale=self._full.shape_scale,
            redundant=self._full.redundant,
        )

    def _information(self, sample: Sample) -> Floats:
        return -self._estimator.objective(sample, self._params, 2)[2]

    @staticmethod
    def _inverse(information: Floats, constraints: Constraints) -> Floats:
        """Return B (P, P), under some constraints."""
        directions = constraints.directions
        bread = inverse(directions.T @ information @ directions)
        if bread is None:
            raise ValueError(
                "The data do not determine every parameter, so iia_test has no "
                "covariance to compare. Simplify the model."
            )
        return directions @ bread @ directions.T

    def _identified(self, scale: Floats) -> _Contrast:
        """Find N, and choose a parameter to hold for each of its columns."""
        free = np.flatnonzero(self._constraints.free)
        directions = self._constraints.directions / scale[free]
        restricted, full = (
            directions.T @ self._information(self._sample(*changes)) @ directions
            for changes in ([self._without, self._expected], [self._expected])
        )
        shares, axes = linalg.eigh(restricted, full) if len(free) else (free, full)
        null_space = axes[:, shares < _NO_INFORMATION]
        n_lost = null_space.shape[1]
        if n_lost == len(free):
            raise ValueError(
                f"Without {listing(self._dropped)}, the data determine no free "
                "parameter, so there is nothing to compare. Drop other alternatives."
            )
        order: Ints = np.arange(len(free))
        if n_lost:  # Pivoting picks those that move most independently along N.
            order = linalg.qr(null_space.T, pivoting=True)[2]
        held = order[:n_lost]
        kept = np.sort(order[n_lost:])
        null_space = null_space / scale[free, None]
        matrix = np.eye(len(scale))[free[kept]]
        matrix[:, free[held]] = -null_space[kept] @ np.linalg.inv(null_space[held])
        return _Contrast(matrix, free[kept], free[held])

    def _refit(self, sample: Sample) -> None:
        """Fit the smaller data, with the undetermined parameters held at θ_f."""
        _, kept, held = self._contrast
        fixed = self._constraints.fixed.copy()
        fixed[held] = self._params[held]
        self._restricted_constraints = self._constraints.with_fixed(fixed)
        estimate = self._estimator.estimate(
            sample, self._restricted_constraints, self._params
        )
        bread = estimate.embed(estimate.bread)
        if not (estimate.converged and np.isfinite(bread).all()):
            raise ValueError(
                f"Without {listing(self._dropped)}, the likelihood has no finite "
                "maximum: the choices that are left are too few, or separated. Drop "
                "other alternatives, or simplify the model."
            )
        self._restricted_params = estimate.params
        self._restricted_influence = bread[:, kept]
        self.difference = (estimate.params - self._params)[kept]
        self.restricted_cov = bread[np.ix_(kept, kept)]

    def expected_variance(self) -> Floats:
        """Return (2) from the information that is expected at θ_f."""
        matrix = self._contrast.matrix
        restricted = self._information(self._sample(self._expected, self._without))
        full = self._information(self._sample(self._expected))
        difference = self._inverse(restricted, self._restricted_constraints)
        difference -= self._inverse(full, self._constraints)
        return matrix @ difference @ matrix.T

    def influences(self) -> Callable[[ChoiceData], Floats]:
        """Return a function that gives (3), and then its first term, (sets, 2 r)."""
        # The function may go to Dask's workers, so it holds no data.
        estimator = self._estimator
        dropped = self._dropped
        build = partial(_changed_sample, estimator, self._basis)
        fits = [
            ([self._without], self._restricted_params, self._restricted_influence),
            ([], self._params, self._full_influence),
        ]

        def influences(data: ChoiceData) -> Floats:
            terms = []
            for changes, params, influence in fits:
                sample = build(changes, data)
                term = np.zeros((len(data.sets), influence.shape[1]))
                sets = _rows_and_sets_left(dropped, data)[1] if changes else slice(None)
                if sample.n_sets:
                    scores = estimator.unit_contributions(sample, params, 1)
                    term[sets] = scores @ influence
                terms.append(term)
            return np.hstack([terms[0] - terms[1], terms[0]])

        return influences


class _QuadraticForm(NamedTuple):
    """H of (1), the rank of Δ, and whether Δ is positive semidefinite."""

    statistic: float
    df: int
    is_variance: bool

    @property
    def pvalue(self) -> float:
        return float(stats.chi2.sf(self.statistic, self.df))


def _quadratic_form(
    comparison: _Comparison, variance: Floats, size: float = 1.0
) -> _QuadraticForm:
    """Evaluate (1) on axes along which L θ_r has the variance `size`."""
    values, axes = linalg.eigh(variance, comparison.restricted_cov)
    counted = np.abs(values) > _NO_VARIANCE * size
    if not counted.any():
        raise ValueError(
            "Both fits rest on the same information, so their estimates cannot differ "
            "and there is nothing to test. That is so with constants alone, or if the "
            "dropped alternatives are in sets of their own."
        )
    terms = (comparison.difference @ axes[:, counted]) ** 2 / values[counted]
    is_variance = bool((values[counted] > 0).all())
    return _QuadraticForm(float(terms.sum()), int(counted.sum()), is_variance)


def _chi2_result(form: _QuadraticForm, notes: list[str]) -> IIATestResult:
    name = f"chi2({form.df})"
    return IIATestResult(form.statistic, form.df, form.pvalue, name, tuple(notes))


def _classical_test(fit: FittedModel, comparison: _Comparison) -> IIATestResult:
    """Test by (2)."""
    fit.model.sample_stats.require_sample_size(
        "iia_test without the sandwich", "Or keep the default cov_type."
    )
    notes = []
    form = _quadratic_form(comparison, comparison.restricted_cov - comparison.full_cov)
    expected = _quadratic_form(comparison, comparison.expected_variance())
    if not form.is_variance:
        notes.append(
            "The difference of the two covariances is not positive definite, so the "
            f"usual statistic ({form.statistic:.4f}) is not chi-squared. This one "
            "takes both from the information that is expected at the full fit."
        )
        form = expected
    elif form.pvalue < _LEVEL < expected.pvalue:
        notes.append(
            "This rejection may come from noise in the difference of the covariances: "
            f"with the expected information the statistic is {expected.statistic:.4f} "
            f"(p = {expected.pvalue:.3f}). Compare a fit with cov_type='robust'."
        )
        warn(notes[-1], LevelWarning)
    # What makes the fit's errors too small does the same here.
    notes += [note for note in fit.record.notes if note.startswith(TOO_SMALL)]
    return _chi2_result(form, notes)


def _meat(
    fit: FittedModel, cov_type: str, influences: Callable[[ChoiceData], Floats]
) -> Floats:
    """Return the meat of the fit's own sandwich, for other terms than its scores."""
    model = fit.model
    record = fit.record
    if model.source.in_memory:
        data = model.data
        sampling = Sampling(data.weights, data.freq, record.clusters)
        if record.details.two_way:
            if record.cluster_name is None:
                raise ValueError(
                    "iia_test must read two-way clusters again. Give them to fit as "
                    "the names of two columns."
                )
            sampling = model.source.sampling(True, record.cluster_name)[0]
        terms = influences(data)
        return sampling.products(cov_type, model.sample, lambda _: terms)

    if cov_type == "cluster" and record.cluster_name != str(
        model.spec.keywords.get("panel")
    ):
        raise NotImplementedError(
            "With Dask, iia_test can cluster only by the respondents of panel=. Build "
            "the model with the clusters as its panel, or fit to data in memory."
        )

    def of_part(data: ChoiceData, _: int) -> tuple[Floats, float]:
        sampling = Sampling(data.weights, data.freq, data.panel)
        return sampling.raw_products(cov_type, influences(data))

    return corrected(cov_type, *add_tuples(model.source.each(of_part)))


def _sandwich_test(fit: FittedModel, comparison: _Comparison) -> IIATestResult:
    """Test by (3); with ``use_t``, on Hotelling's F."""
    record = fit.record
    cov_type = record.cov_type if record.cov_type in SANDWICHES else "robust"
    r = len(comparison.difference)
    n = record.n_clusters or fit.model.sample_stats.n_sets
    if n <= r:
        raise ValueError(
            f"With {n} {'clusters' if record.n_clusters else 'sets'} for {r} "
            "coefficients, the sandwich of iia_test is singular. Fit fewer terms, or "
            "use cov_type='nonrobust' if all the answers are independent."
        )
    meat = _meat(fit, cov_type, comparison.influences())
    size = np.trace(np.linalg.solve(comparison.restricted_cov, meat[r:, r:])) / r
    form = _quadratic_form(comparison, meat[:r, :r], size)
    if not form.is_variance:
        raise ValueError(
            "The two-way covariance of the two fits is not positive definite, so "
            "iia_test has no statistic. Cluster one way, by the coarser grouping."
        )
    kind = "clustered" if cov_type == "cluster" else "robust"
    notes = [f"The test uses the {kind} covariance of the two fits together."]
    if fit.use_t:
        df_denom = n - form.df
        statistic = form.statistic * df_denom / (form.df * (n - 1))
        pvalue = float(stats.f.sf(statistic, form.df, df_denom))
        name = f"F({form.df}, {df_denom})"
        return IIATestResult(statistic, form.df, pvalue, name, tuple(notes))
    if (size := true_size(n, form.df)) > _MAX_TRUE_SIZE:
        notes.append(
            f"With {n} {'clusters' if record.n_clusters else 'sets'}, this 5% test "
            f"rejects about {size:.0%} of true nulls. Fit with use_t=True, for "
            "Hotelling's F."
        )
        warn(notes[-1], LevelWarning)
    return _chi2_result(form, notes)
