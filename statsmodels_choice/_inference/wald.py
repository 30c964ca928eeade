"""Wald tests and limits.

With estimates θ̂ and their covariance V, the statistics for r'θ = q, and for m
restrictions R θ = q, are asymptotically

    z = (r'θ̂ - q) / √(r' V r)                  ~ N(0, 1), or t with ``use_t``    (1)
    W = (R θ̂ - q)' (R V R')⁻¹ (R θ̂ - q)        ~ χ²_m, or m F_{m, df}.           (2)

With ``use_t`` and G clusters, W is taken as Hotelling's T², so that

    W (G - m) / (m (G - 1)) ~ F_{m, G-m}.                                        (3)

statsmodels computes (1) and (2). This module adds (3), and allows for parameters that
are fixed, tied, on a bound or without an estimate.

Limits are θ̂ ± c se for the critical value c. Where θ has a limited range they are
taken on a scale g on which the estimate is nearer to normal, and mapped back:

    g⁻¹(g(θ̂) ± c se g'(θ̂)).                                                     (4)
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats import contrast
from statsmodels.stats.contrast import ContrastResults
from statsmodels.stats.multitest import multipletests

from .._core.fitted import FittedModel
from .._estimation.covariance import true_size
from .._numerics.constraints import (
    Hypothesis,
    align_to_names,
    format_inequality,
    linear_constraints,
)
from .._typing import ArrayLike, Floats
from .._utils.labels import resolved
from .._utils.messages import as_list, check_alpha, explains_keywords, suggestion, warn
from ..exceptions import InferenceWarning

_MAX_TRUE_SIZE = 0.08
"""A 5% test that rejects more often than this gets a warning; a tuning choice."""


def critical_value(alpha: float, df: float) -> float:
    """Return the two-sided quantile of t; with infinite `df`, of the normal."""
    check_alpha(alpha)
    return float(stats.t.isf(alpha / 2, df))


@explains_keywords
class Prediction:
    """Predicted probabilities and their standard errors.

    Attributes
    ----------
    predicted, se : Series
        On the index of the data.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> res = model.fit()
    >>> prediction = res.get_prediction()
    >>> prediction.predicted.head(4).round(2).tolist()
    [0.08, 0.37, 0.17, 0.38]
    >>> prediction.se.head(4).round(2).tolist()
    [0.02, 0.04, 0.04, 0.05]
    """

    def __init__(self, predicted: pd.Series, se: pd.Series, df: float) -> None:
        self.predicted = predicted
        self.se = se
        self._df = df

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return limits of level ``1 - alpha``, mapped back from the logit scale."""
        p = self.predicted.to_numpy()
        # Equation (4) with g = logit, whose derivative is 1 / (p (1 - p)).
        variance = p * (1 - p)
        half = critical_value(alpha, getattr(self, "_df", np.inf)) * self.se.to_numpy()
        half /= np.where(variance > 0, variance, np.inf)
        limits = special.expit(special.logit(p)[:, None] + np.outer(half, [-1, 1]))
        return pd.DataFrame(limits, self.predicted.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        header = ["predicted", "se", "ci_lower", "ci_upper"]
        return pd.DataFrame(values, self.predicted.index, header)


def wald_limits(fit: FittedModel, alpha: float) -> Floats:
    """Return the lower and upper limits (parameters, 2), within the fit's bounds."""
    population = fit.model.population
    params = fit.params
    se = np.where(fit.no_estimate, np.nan, np.sqrt(np.diag(fit.record.cov)))
    steps = np.outer(se, [-1, 1]) * critical_value(alpha, fit.df)  # ∓ c se
    limits = params[:, None] + steps
    # Between two natural bounds, g is the logit of the position within them.
    lower, upper = population.bounds
    for i in np.flatnonzero(np.isfinite(upper - lower) & (se > 0)):
        width = upper[i] - lower[i]
        share = (params[i] - lower[i]) / width
        moves = steps[i] / (width * share * (1 - share))
        limits[i] = lower[i] + width * special.expit(special.logit(share) + moves)
    # For a standard deviation σ of tastes, g = log T. Here T = σ² + a constant is the
    # variance of a respondent's own estimate, with its error. As in a one-way layout of
    # N respondents, T has the standard error T √(2 / N). Equating that to 2 σ se gives
    # T, and (4) gives the limits σ² + T (exp(∓ 2 σ c se / T) - 1) for σ².
    relative_error = np.sqrt(2 / population.setting.n_people)
    for i in np.flatnonzero(population.is_sd & (se > 0)):
        sd = params[i]
        total = max(2 * sd * se[i] / relative_error, sd**2)
        variances = sd**2 + total * np.expm1(2 * sd * steps[i] / total)
        limits[i] = np.sqrt(variances.clip(0))
    constraints = fit.constraints
    return np.clip(limits, constraints.lower[:, None], constraints.upper[:, None])


class PartialContrasts(LikelihoodModelResults):
    """Keeps a NaN out of the contrasts that give it no weight; 0 × NaN would not."""

    def _with_zeros(self) -> LikelihoodModelResults:
        # copy.copy would go through the saved format, and rebuild the model.
        finite: LikelihoodModelResults = object.__new__(type(self))
        vars(finite).update(vars(self), params=np.nan_to_num(self.params))
        return finite

    def t_test(self, *args: Any, **kwargs: Any) -> ContrastResults:  # noqa: ANN401
        """Give NaN for a contrast that needs a parameter without an estimate."""
        test = LikelihoodModelResults.t_test(self._with_zeros(), *args, **kwargs)
        matrix, _ = args[0]  # `WaldTests` has read the hypothesis.
        unknown = (matrix[:, np.isnan(self.params)] != 0).any(axis=1)
        test.effect = np.where(unknown, np.nan, test.effect)
        return test

    def wald_test(self, *args: Any, **kwargs: Any) -> ContrastResults:  # noqa: ANN401
        """Test contrasts of parameters that have estimates."""
        return LikelihoodModelResults.wald_test(self._with_zeros(), *args, **kwargs)


def _product(left: Floats, cov: Floats, right: Floats) -> Floats:
    """Return left @ cov @ right.T, which is NaN only where it needs a NaN."""
    unknown = np.isnan(cov)
    product = left @ np.where(unknown, 0.0, cov) @ right.T
    needs_unknown = (left != 0) @ unknown @ (right != 0).T
    return np.where(needs_unknown, np.nan, product)


@explains_keywords
class WaldTests(LikelihoodModelResults):
    """statsmodels' Wald tests, for results with fixed or undetermined parameters."""

    @property
    def core(self) -> FittedModel:
        """The fit, for the package's own use."""
        raise NotImplementedError

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Floats:
        """Return the covariance of the estimates, or of combinations of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Gives ``r_matrix @ cov @ other.T``; `other` defaults to `r_matrix`.
        column : int, str or list, optional
            The positions or names to keep.
        scale : float, optional
            A factor for the covariance.
        cov_p : array_like, optional
            A covariance to use instead of the result's.
        """
        names = self.model.exog_names
        if isinstance(cov_p, pd.DataFrame) and cov_p.index.dtype.kind not in "iu":
            cov_p = cov_p.loc[names, names]
        cov_p = None if cov_p is None else np.asarray(cov_p)
        if np.asarray(column).dtype.kind == "U":
            wanted = np.asarray(column)
            marks = align_to_names(pd.get_dummies(wanted.ravel(), dtype=int), names)
            column = marks.argmax(axis=1).reshape(wanted.shape)
        r_matrix = align_to_names(r_matrix, names)
        other = align_to_names(other, names)
        if r_matrix is None or column is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        cov = super().cov_params(scale=scale, cov_p=cov_p)
        right = r_matrix if other is None else other
        return _product(np.asarray(r_matrix), cov, np.asarray(right))

    def _check_bounds(self, matrix: Floats, values: Floats) -> None:
        """Refuse what constraints settle, and warn of a parameter put on its bound."""
        constraints = self.core.constraints
        names = self.core.model.names
        has_equalities = constraints.equalities is not None
        if has_equalities and constraints.rank(matrix) < np.linalg.matrix_rank(matrix):
            raise ValueError(
                "The constraints of the fit already settle part of this hypothesis. "
                "Drop that part, or test it on a fit without them."
            )
        self._check_inequalities(np.column_stack([matrix, np.ravel(values)]))
        for row, value in zip(matrix, np.ravel(values), strict=True):
            i = np.abs(row).argmax()
            bounds = (constraints.lower[i], constraints.upper[i])
            if np.count_nonzero(row) == 1 and value / row[i] in bounds:
                warn(
                    f"The hypothesis puts {names[i]!r} on its bound, where a Wald "
                    "test does not hold. Use lr_test with boundary=1.",
                    InferenceWarning,
                )

    def _check_inequalities(self, hypothesis: Floats) -> None:
        """Refuse what a binding inequality settles; warn of a test on a boundary."""
        fit = self.core
        constraints = fit.constraints
        if not len(constraints.inequalities):
            return
        matrix = hypothesis[:, :-1]
        if fit.active_constraints.rank(matrix) < constraints.rank(matrix):
            texts = [format_inequality(row, fit.names) for row in fit.binding]
            raise ValueError(
                f"The estimates lie on the boundary of {'; '.join(texts)}, so part of "
                "this hypothesis has no standard error. Test it on a fit without that "
                "constraint."
            )
        for row in constraints.put_on_boundary(hypothesis):
            text = format_inequality(row, fit.names)
            warn(
                f"The hypothesis lies on the boundary of {text}, where a Wald test "
                "does not hold. Use lr_test with boundary=1.",
                InferenceWarning,
            )

    def _check_clusters(self, q: int, is_f: bool) -> None:
        """Warn if these clusters are too few for a joint test of `q` restrictions."""
        n = self.n_clusters
        critical = q * stats.f.isf(0.05, q, n - 1) if is_f else None
        size = true_size(n, q, critical)
        if q > 1 and size > _MAX_TRUE_SIZE:
            warn(
                f"With {n} clusters, this 5% test of {q} restrictions rejects about "
                f"{size:.0%} of true nulls. Fit with use_t=True, for Hotelling's F.",
                InferenceWarning,
            )

    def t_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        use_t: bool | None = None,
    ) -> contrast.ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, dict, array_like or tuple
            As in ``"cost = 2 * time"``, ``{"cost": 0}``, ``R`` or ``(R, q)``.
        cov_p : array_like, optional
            A covariance to use instead of the result's.
        use_t : bool, optional
            Whether to use the t distribution and not the normal.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = linear_constraints(r_matrix, self.model.exog_names)
        for row, value in zip(matrix, values, strict=True):
            self._check_bounds(row[None], value)
        if (np.diag(self.cov_params(matrix, cov_p=cov_p)) == 0).any():
            raise ValueError("A hypothesis concerns fixed parameters only; drop it.")
        return super().t_test((matrix, values), cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> contrast.ContrastResults:
        """Test linear hypotheses jointly.

        `r_matrix` and `cov_p` are as in `t_test`; the other arguments as in
        statsmodels. With ``use_t``, G clusters and q restrictions, F is Hotelling's:
        (G - q)/(q (G - 1)) times the χ² statistic, on F(q, G - q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = linear_constraints(r_matrix, self.model.exog_names)
        self._check_bounds(matrix, values)
        if invcov is None:
            variance = np.diag(self.cov_params(matrix, cov_p=cov_p))
            if not (variance > 0).all():
                raise ValueError(
                    "A hypothesis concerns a parameter that has no standard error: it "
                    "is fixed, on a bound or not determined. Use lr_test."
                )
            # statsmodels judges rank on the raw scale, and would lose small terms.
            se = np.sqrt(variance)[:, None]
            matrix = matrix / se
            values = values / se
        test = super().wald_test(
            (matrix, values), cov_p, invcov, use_f, df_constraints, scalar
        )
        if self.n_clusters and not (self.use_t and test.distribution == "F"):
            self._check_clusters(len(matrix), test.distribution == "F")
        if test.distribution != "F" or not (self.use_t and self.n_clusters):
            return test
        # Equation (3). statsmodels' F is W / m already.
        df_denom = self.n_clusters - test.df_num
        factor = df_denom / (self.n_clusters - 1) if df_denom > 0 else np.nan
        return contrast.ContrastResults(
            F=test.statistic * factor, df_denom=df_denom, df_num=test.df_num
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> contrast.WaldTestResults:
        """Test, for each term, that all its free coefficients are zero.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out terms with one coefficient.
        extra_constraints : list of (str, hypothesis), optional
            More rows for the table.
        combine_terms : list of str, optional
            Each adds a joint test of all terms whose name contains it.
        scalar : bool, default True
            Passed to `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            A term without standard errors, or for which zero is a bound, has NaN in its
            row.
        """
        fit = self.core
        eye = np.eye(len(self.params))
        terms = {}
        for name, positions in fit.model.population.term_positions().items():
            if free := fit.active_constraints.independent(positions):
                terms[name] = free
        tests: list[tuple[str, Hypothesis]] = [
            (name, eye[free])
            for name, free in terms.items()
            if len(free) > 1 or not skip_single
        ]
        for text in combine_terms or []:
            joint = fit.active_constraints.independent(
                i for name, free in terms.items() if text in name for i in free
            )
            if not joint:
                raise ValueError(
                    f"No term contains {text!r}. {suggestion(text, terms)}"
                )
            tests.append((text, eye[joint]))
        tests += extra_constraints or []
        rows = []
        for name, hypothesis in tests:
            matrix, _ = linear_constraints(hypothesis, self.model.exog_names)
            row = [np.nan, np.nan, len(matrix), np.nan]
            on_bound = name in terms and matrix[:, fit.zero_is_bound].any()
            if not (on_bound or np.isnan(self.cov_params(matrix)).any()):
                test = self.wald_test(hypothesis, scalar=scalar)
                # statsmodels keeps the degrees of freedom of χ² in df_denom.
                df = test.df_num if self.use_t else test.df_denom
                row = [test.statistic, float(test.pvalue), int(df), test.df_denom]
            rows.append(row)
        header = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(rows, [name for name, _ in tests], header)
        if self.use_t:
            return contrast.WaldTestResults(None, "F", None, table=table)
        return contrast.WaldTestResults(None, "chi2", None, table=table.iloc[:, :3])

    def _pairwise_table(
        self, pairs: Floats, labels: list[str], method: str | list[str], alpha: float
    ) -> pd.DataFrame:
        """Test the differences that were estimated, and correct for those alone."""
        constraints = self.core.active_constraints
        tested = np.diag(self.cov_params(pairs)) > 0
        if constraints.equalities is not None:
            # Rounding leaves a tied pair a tiny variance.
            tested &= [constraints.rank(pair[None]) > 0 for pair in pairs]
        letter = "t" if self.use_t else "z"
        columns = ["coef", "std err", letter, f"P>|{letter}|"]
        columns += ["Conf. Int. Low", "Conf. Int. Upp."]
        table = pd.DataFrame(np.nan, labels, columns)
        table["coef"] = np.where(pairs != 0, pairs * np.asarray(self.params), 0).sum(1)
        if tested.any():
            tests = self.t_test(pairs[tested]).summary_frame(alpha=alpha)
            table.loc[tested] = tests.to_numpy()
        pvalues = table.iloc[:, 3].to_numpy()[tested]
        for name in as_list(method):
            adjusted = np.full(len(pairs), np.nan)
            rejected = np.zeros(len(pairs), dtype=bool)
            if tested.any():
                corrected = multipletests(pvalues, alpha, name)
                rejected[tested], adjusted[tested] = corrected[:2]
            table[f"pvalue-{name}"] = adjusted
            table[f"reject-{name}"] = rejected
        return table

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> contrast.MultiCompResult:
        """Compare every pair of levels of a categorical attribute.

        Parameters
        ----------
        term_name : str
            A categorical main effect in the formula's first part.
        method : str or list of str, default "hs"
            The correction for multiple tests, as in ``multipletests``.
        alpha : float, default 0.05
            The level of the tests; the limits have level ``1 - alpha``.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            The table is its ``result_frame``. A pair whose difference is tied, fixed or
            without a standard error has no test, and does not count in the correction.
        """
        model = self.core.model
        if len(model.population.rules) > 1:
            raise NotImplementedError(
                "Each class has its own differences between levels. Use part_worths, "
                "or t_test with the classes' parameters."
            )
        coded = model.design.level_codings()
        term_name = resolved(term_name, coded)
        if term_name not in coded:
            raise ValueError(
                f"{term_name!r} is not a categorical main effect in the formula's "
                f"first part. {suggestion(term_name, coded) if coded else ''}"
            )
        levels, coding = coded[term_name]
        variation = model.population.variation({})
        names = np.array(model.design.names)
        if not all(map(variation.is_linear, names[coding.any(axis=0)])):
            raise NotImplementedError(
                f"The parameters of {term_name!r} are logarithms, so their differences "
                "are not differences between levels. Use part_worths."
            )
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels must have {len(levels)} entries.")
        levels = levels if factor_labels is None else list(factor_labels)
        coding = np.pad(coding, ((0, 0), (0, len(self.params) - coding.shape[1])))
        first, second = np.triu_indices(len(levels), 1)
        labels = [
            f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)
        ]
        pairs = coding[second] - coding[first]
        table = self._pairwise_table(pairs, labels, method, alpha)
        return contrast.MultiCompResult(
            result_frame=table,
            contrasts=pairs,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )
