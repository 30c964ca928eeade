"""Compare segments on tasks that had no part in forming them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import stats

from .._base.summary import numbered, side_by_side
from .._base.tables import Displayed, Summary, number
from .._core.fitted import Model, Results, model_of, on_sets
from .._data.dataset import ChoiceData
from .._firth.model import ConditionalLogitFirth
from .._numerics.linalg import inverse
from .._typing import Floats, Mask, Seed
from .._utils import plotting
from .._utils.messages import (
    check_alpha,
    check_count,
    check_option,
    explains_keywords,
    listing,
    silenced,
    warn,
    warning_context,
)
from .._utils.random import generator
from ..exceptions import ChoiceDataError, InferenceWarning
from ._segment import MAX_SEGMENTS, segment
from ._segmentation import Segmentation, fit_segment

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._base.results import ChoiceResults

# A segment needs this many respondents, and this many for each parameter. Both are
# tuning choices: with fewer, its clustered covariance is too noisy for the F test.
_MIN_RESPONDENTS = 10
_PER_PARAMETER = 3


@explains_keywords
@dataclass(frozen=True, repr=False)
class SegmentValidation(Displayed):
    """Segments compared on held-out tasks; `validate_segments` makes it.

    Attributes
    ----------
    segmentation : Segmentation
        The segments, from the other tasks.
    params, bse : DataFrame
        Parameters × segments on the held-out tasks; errors are clustered by respondent.
    tests : DataFrame
        The F ``statistic``, ``df_num``, ``df_denom`` and ``pvalue`` of equal segments:
        first in ``(all)`` parameters, then in each.
    held_out : Series
        Whether each choice set was held out.
    notes : list of str
    """

    segmentation: Segmentation
    params: pd.DataFrame
    bse: pd.DataFrame
    tests: pd.DataFrame
    held_out: pd.Series
    notes: list[str]

    @property
    def pvalue(self) -> float:
        """That of the test that the segments are equal in all parameters."""
        return float(self.tests["pvalue"].iloc[0])

    def summary(self, title: str | None = None) -> Summary:
        """Summarise the held-out estimates and the tests."""
        sizes = self.segmentation.sizes
        left = [
            ("Method:", self.segmentation.method),
            ("No. Respondents:", str(sizes.sum())),
        ]
        right = [
            ("Sets to form:", str((~self.held_out).sum())),
            ("Sets held out:", str(self.held_out.sum())),
        ]
        out = Summary(title or "Segments on Held-Out Tasks", side_by_side(left, right))
        rows = [["", *(f"segment {i}" for i in self.params)]]
        rows.append(["size", *map(str, sizes[self.params.columns])])
        for i, (name, values) in enumerate(self.params.iterrows()):
            pairs = zip(values, self.bse.iloc[i], strict=True)
            rows.append(
                [str(name), *(f"{number(b)} ({number(se)})" for b, se in pairs)]
            )
        out.add_rows(rows, "Estimates (Errors Clustered by Respondent)")
        rows = [
            [name, f"{value:.3f}", str(q), f"{df:.1f}", f"{p:.4f}"]
            for name, value, q, df, p in self.tests.itertuples()
        ]
        out.add_rows(
            [["", "F", "df", "df denom", "p"], *rows], "Tests of Equal Segments"
        )
        text = (
            "A difference shows that tastes vary, and that the segments capture some "
            "of it. Slices of one continuum differ too."
        )
        out.add_extra_txt(numbered([*self.notes, text]))
        return out

    def plot_params(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        names: plotting.Names = None,
    ) -> Figure:
        """Plot each segment's held-out estimates, with t limits.

        The arguments are those of `ChoiceResults.plot_params`.
        """
        check_alpha(alpha)
        groups = {
            f"Segment {label} (n = {n:,})": plotting.symmetric(
                self.params[label], self.bse[label] * stats.t.isf(alpha / 2, n - 1)
            )
            for label, n in self.segmentation.sizes[self.params.columns].items()
        }
        caption = f"Held-out estimate and {plotting.level(alpha)} limits"
        return plotting.plot_params(groups, caption, names, ax)

    def __repr__(self) -> str:
        return str(self.summary())


def _hold_out(data: ChoiceData, share: float, rng: np.random.Generator) -> Mask:
    """Pick a share of each respondent's sets, and leave everyone at least one."""
    person = data.people.codes
    sizes = data.people.sizes
    # Sort the sets by respondent, at random within each, and take each run's first.
    rank = np.empty(len(person), dtype=int)
    rank[np.lexsort([rng.random(len(person)), person])] = np.arange(len(person))
    wanted = np.minimum(np.maximum(np.round(share * sizes), 1), sizes - 1)
    return rank < (np.cumsum(sizes) - sizes + wanted)[person]


def _johansen_test(
    means: Floats, covs: Floats, sizes: Floats
) -> tuple[float, int, float, float]:
    """Test that S independent estimates (S, K) are equal, by Johansen's F.

    With W_s the inverse covariance of β_s, W = Σ W_s and β̄ = W⁻¹ Σ W_s β_s,

        T = Σ (β_s − β̄)' W_s (β_s − β̄),    q = (S − 1) K,
        A = ½ Σ (trace(R_s²) + trace(R_s)²) / (n_s − 1),    R_s = I − W⁻¹ W_s,
        F = T / (q + 2A − 6A / (q + 2)).

    Returned are F, its degrees of freedom q and q (q + 2) / (3A), and its p-value.
    """
    # Standard units keep the inverses accurate.
    unit = np.sqrt(np.diagonal(covs, axis1=1, axis2=2).mean(axis=0))
    means = means / unit
    weights = np.linalg.inv(covs / unit / unit[:, None])
    shares = np.linalg.solve(weights.sum(axis=0)[None], weights)  # W⁻¹ W_s
    gaps = means - np.einsum("sab,sb->a", shares, means)
    wald = np.einsum("sa,sab,sb->", gaps, weights, gaps)
    q = means[1:].size
    rest = np.eye(len(unit)) - shares
    traces = np.einsum("sab,sba->s", rest, rest) + np.einsum("saa->s", rest) ** 2
    a = (traces / (sizes - 1)).sum() / 2
    statistic = wald / (q + 2 * a - 6 * a / (q + 2))
    df_denom = q * (q + 2) / (3 * a)
    return statistic, q, df_denom, stats.f.sf(statistic, q, df_denom)


def _estimates(model: Model, by: str) -> pd.DataFrame:
    """Return what is clustered. Nothing is inferred here, so warnings do not matter."""
    with silenced():
        if isinstance(model, ConditionalLogitFirth) and by == "individual":
            return model.fit_individual().individual_params
        return cast("ChoiceResults", model.fit()).forces()


def _check_arguments(model: Model, by: str, holdout: float) -> None:
    """Refuse options, and models, that `validate_segments` cannot use."""
    check_option("by", by, ("forces", "individual"))
    if not (isinstance(holdout, float | np.floating) and 0 < holdout < 1):
        raise ValueError(f"holdout must be a share between 0 and 1, not {holdout!r}.")
    if model.core.population.by_respondent:
        raise TypeError(
            "validate_segments needs a model with one set of tastes, such as "
            f"ConditionalLogit, not {type(model).__name__}."
        )
    if by == "individual" and not isinstance(model, ConditionalLogitFirth):
        raise TypeError("by='individual' needs a ConditionalLogitFirth.")
    if model.core.data.people.sizes.max() < 2:
        raise ChoiceDataError(
            "Holding tasks out needs respondents with two or more. Build the model "
            "with panel=."
        )


@explains_keywords
def validate_segments(
    model: Model | Results,
    n_segments: int,
    method: str = "kmeans",
    *,
    by: str = "forces",
    holdout: float = 0.5,
    standardize: bool = False,
    seed: Seed = 0,
) -> SegmentValidation:
    """Form segments from some of each respondent's tasks, and compare them on the rest.

    Segments always differ on the choices that formed them, even among identical
    people. On other choices they differ only if tastes do.

    Parameters
    ----------
    model : model or results
        With ``panel`` and one set of tastes, such as `ConditionalLogit`.
    n_segments : int
        Segments with under 10 respondents, or 3 per parameter, are not compared.
    method : {"kmeans", "ward"}, default "kmeans"
    by : {"forces", "individual"}, default "forces"
        What is clustered: the pooled fit's forces, or the individual fits of a
        `ConditionalLogitFirth`.
    holdout : float, default 0.5
        The share of each respondent's tasks that is held out, at random.
    standardize : bool, default False
        As in `segment`.
    seed : int, Generator or None, default 0
        Choose it beforehand: the best of several splits is no longer a test.

    Returns
    -------
    SegmentValidation

    References
    ----------
    Johansen, "The Welch-James approximation to the distribution of the residual sum of
    squares in a weighted linear regression".

    Examples
    --------
    Half of 40 simulated people like ``x``, and the others dislike it.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import statsmodels_choice as smc
    >>> row = np.arange(40 * 12 * 2)
    >>> data = pd.DataFrame({"person": row // 24, "task": row // 2})
    >>> data["x"] = np.random.default_rng(1).normal(size=len(row))
    >>> data["utility"] = data.x * np.where(data.person % 2, 1.5, -1)
    >>> ids = {"groups": "task", "panel": "person"}
    >>> data["choice"] = smc.simulate_choices("~ utility", data, [1], **ids)
    >>> model = smc.ConditionalLogit.from_formula("choice ~ x", data, **ids)
    >>> checked = smc.conjoint.validate_segments(model, n_segments=2)
    >>> print(checked.pvalue < 0.001)
    True
    """
    full_model = model_of(model, "validate_segments")
    rng = generator(seed)
    check_count(n_segments, "n_segments", 2, MAX_SEGMENTS)
    _check_arguments(full_model, by, holdout)
    data = full_model.core.data
    names = np.array(full_model.core.names)
    held_out = _hold_out(data, holdout, rng)
    with warning_context("On the tasks that form the segments: "):
        table = _estimates(on_sets(full_model, ~held_out), by)
        segmentation = segment(
            table, n_segments, method, standardize=standardize, seed=rng
        )
    labels = segmentation.labels.astype(float).reindex(data.people.labels).to_numpy()
    labels = labels[data.people.codes]
    min_size = max(_MIN_RESPONDENTS, _PER_PARAMETER * len(names))
    records = {}
    sizes = []
    notes = list(segmentation.notes)
    for label in segmentation.sizes.index:
        sets = held_out & (labels == label)
        size = len(np.unique(data.people.codes[sets]))
        if size < min_size:
            continue
        with silenced():  # The F tests allow for few respondents.
            fit = fit_segment(full_model, sets, label, cov_type="cluster").core
        if fit.converged:
            records[label] = fit.record
            sizes.append(size)
    if skipped := [label for label in segmentation.sizes.index if label not in records]:
        text = (
            f"Segment {listing(skipped)} (of sizes {segmentation.sizes.tolist()}) "
            f"cannot be compared: each needs {min_size} respondents with held-out "
            "tasks, and a fit that converges. Lower n_segments, or use fewer terms or "
            "ConditionalLogitFirth."
        )
        if len(records) < 2:
            raise ChoiceDataError(text)
        notes.append(text)
        warn(text, InferenceWarning)
    means = np.array([record.params for record in records.values()])
    covs = np.array([record.cov for record in records.values()])
    errors = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    on_bound = np.any([record.on_bound for record in records.values()], axis=0)
    free = np.flatnonzero((errors > 0).all(axis=0) & ~on_bound)
    if not len(free) or any(inverse(cov[np.ix_(free, free)]) is None for cov in covs):
        raise ChoiceDataError(
            "A segment's clustered covariance is singular. Lower n_segments, or use "
            "fewer terms."
        )
    if len(free) < len(names):
        notes.append(
            f"The tests leave out {listing(np.delete(names, free))}, which is on a "
            "bound or has no error in some segment."
        )
    rows = [
        _johansen_test(means[:, tested], covs[:, tested][:, :, tested], np.array(sizes))
        for tested in (free, *free[:, None])
    ]
    header = ["statistic", "df_num", "df_denom", "pvalue"]
    columns = pd.Index(list(records), name="segment")
    return SegmentValidation(
        segmentation,
        pd.DataFrame(means.T, names, columns),
        pd.DataFrame(errors.T, names, columns),
        pd.DataFrame(rows, ["(all)", *names[free]], header),
        pd.Series(held_out, data.sets.labels, name="held_out"),
        notes,
    )
