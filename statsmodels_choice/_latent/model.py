"""The latent class model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, cast

import numpy as np

from .._base.model import fit_and_wrap, fitting_bar
from .._base.results import ChoiceResultsWrapper
from .._base.signatures import declares_options
from .._core.arguments import FitOptions
from .._core.fitted import CheckedData
from .._core.fitting import read_constraints, read_start
from .._data.columns import Subset
from .._estimation.estimator import Estimator, Search, Starts, announce
from .._estimation.population import Homogeneous
from .._mixed import distributions
from .._mixed.distributions import Random
from .._mixed.draws import Draws
from .._mixed.population import SHARP_CORNER, MixingDistribution
from .._mixed.rounds import DEFAULT_DRAWS, SimulatedModel
from .._numerics.constraints import Hypothesis
from .._rules.base import Rule, Setting
from .._rules.components import ComponentLists, with_components
from .._rules.lookup import RuleLike, bound_rule, saved_form
from .._rules.wrappers import Excluding
from .._typing import (
    ArrayLike,
    Bounds,
    ColumnLike,
    Environment,
    Floats,
    Seed,
    Self,
    Table,
)
from .._utils.messages import as_list, check_count, check_option, explains_inherited
from .._utils.random import generator
from .em import N_STARTS
from .estimator import ClassLikelihood
from .identification import check_classes
from .mixed_estimator import AdaptiveMixedClassLikelihood, MixedClassLikelihood
from .mixed_population import MixedClasses
from .mixed_results import LatentClassMixedResults
from .mixed_search import N_MIXED_STARTS
from .population import Classes
from .results import LatentClassMNLResults

Exclusions: TypeAlias = Mapping[Any, Iterable[Hashable] | Hashable]
"""The alternatives that a class, given by its number or name, never considers."""
MAX_CLASSES = 50
_QUIET_DRAWS = 256
"""The draws of folds and replicates, of which only the log-likelihoods are read."""


@dataclass(frozen=True)
class LatentOptions(FitOptions):
    """The arguments of `LatentClassMNL.fit`."""

    method: str = "hybrid"
    n_starts: int | None = None
    seed: Seed = 0
    progress: bool | None = None
    explore: bool = True
    n_draws: int | None = None
    draws: str | None = None


def _read_excluded(
    excluded: Exclusions | None, n_classes: int
) -> dict[int, list[Hashable]]:
    """Return the alternatives that each class, by its number, never considers."""
    numbers: dict[int | str, int] = {s: s for s in range(1, n_classes + 1)}
    numbers |= {f"class{s}": s for s in range(1, n_classes + 1)}
    given = excluded or {}
    if not isinstance(given, Mapping) or not set(given) <= set(numbers):
        raise ValueError(
            f"excluded must map classes from 1 to {n_classes} to alternatives, as in "
            "{1: ['car']}."
        )
    by_class: dict[int, list[Hashable]] = {}
    for key, labels in given.items():
        if isinstance(labels, str) or not isinstance(labels, Iterable):
            by_class[numbers[key]] = [labels]
        else:
            by_class[numbers[key]] = list(labels)
    if len(by_class) == n_classes and set.intersection(*map(set, by_class.values())):
        raise ValueError(
            "Every class excludes one alternative. Remove its rows instead."
        )
    return by_class


def _class_rules(
    bound: list[Rule], forms: list[RuleLike], exclusions: dict[int, list[Hashable]]
) -> list[Rule]:
    """Add the exclusions; classes with equal rules then share one object."""
    keys = [(form, exclusions.get(s)) for s, form in enumerate(forms, 1)]
    rules = [
        Excluding(rule, labels) if labels else rule
        for rule, (_, labels) in zip(bound, keys, strict=True)
    ]
    return [rules[keys.index(key)] for key in keys]


if TYPE_CHECKING:

    class LatentClassResultsWrapper(ChoiceResultsWrapper, LatentClassMixedResults):  # type: ignore[misc]
        """What the wrapper of these results offers, for editors and type checkers."""

else:
    LatentClassResultsWrapper = ChoiceResultsWrapper


@declares_options
class LatentClassMNL(SimulatedModel):
    """A mixture of conditional logits, whose classes differ in their coefficients.

    Respondent q is in class s with probability π_qs, a logit of q's covariates with
    the last class as base, and makes every choice with that class's coefficients. The
    log-likelihood is Σ_q w_q log Σ_s π_qs L_qs. Without ``panel``, each set is a
    respondent. With `random` or `components`, tastes also vary within each class, and
    L_qs is that of a `MixedLogit`.

    Parameters
    ----------
    endog, exog, groups, weights
        As for `ConditionalLogit`. `from_formula` takes the options below too. Sampling
        weights must be constant within a respondent.
    n_classes : int, optional
        The number of classes; 2, unless `rules` is a list.
    rules : str, Rule or list, default "utility"
        The decision rule of all classes or, as in ``["utility", "regret"]``, of each.
        A list sets `n_classes`. A regret class has the signs of `RRMLogit`.
    membership : str or array_like, optional
        The covariates: a formula such as ``"income + age"`` or, with arrays, a row for
        each row of `exog`. An intercept is added. The default is the intercept alone.
    shared : list of str, optional
        Terms or parameters that are the same in all classes. For a random taste,
        ``"cost"`` shares its mean and ``"sd.cost"`` its standard deviation.
    excluded : dict, optional
        Alternatives that a class never considers, as in ``{1: ["car"]}``. Their own
        coefficients in that class are fixed at zero.
    penalty : {None, "firth"}
        ``"firth"`` adds Jeffreys' prior of each class's logit and of the membership
        logit, which keeps all coefficients finite. It does not take random tastes.
    random : dict or list, optional
        The tastes that vary within classes, as for `MixedLogit`. Each class has its own
        means and standard deviations.
    correlated : bool or list of str, default False
        Whether those tastes are correlated within each class, or which are.
    components : dict, optional
        Error components within each class, as for `MixedLogit`.

    Notes
    -----
    Parameters are named ``class1:cost``, ``class1:sd.cost``, ``cost`` (if shared) and
    ``membership1:income``. `loglikeobs` and `score_obs` have a row per respondent.

    References
    ----------
    Bhat, "An endogenous segmentation mode choice model with an application to
    intercity travel".

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> rows = np.arange(2000)  # 100 respondents, 10 tasks, 2 alternatives
    >>> data = pd.DataFrame({"id": rows // 20, "task": rows // 2})
    >>> data["x"] = rng.normal(size=len(data))
    >>> taste = np.where(data.id < 70, -2, 1)
    >>> utility = taste * data.x + rng.gumbel(size=len(data))
    >>> data["choice"] = utility == utility.groupby(data.task).transform("max")
    >>> model = LatentClassMNL.from_formula(
    ...     "choice ~ x", data, groups="task", panel="id", n_classes=2
    ... )
    >>> model.fit(n_starts=5).params[["class1:x", "class2:x"]].round().tolist()
    [-2.0, 1.0]
    """

    results_class: ClassVar[type] = LatentClassMNLResults
    _covariates_option = "membership"

    def __init__(
        self,
        endog: ArrayLike | CheckedData,
        exog: ArrayLike | None = None,
        *,
        groups: ColumnLike = None,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        n_classes: int | None = None,
        membership: ColumnLike = None,
        rules: RuleLike | Sequence[RuleLike] = "utility",
        shared: Iterable[str] | None = None,
        excluded: Exclusions | None = None,
        penalty: str | None = None,
        random: Random = None,
        correlated: Iterable[str] | bool = False,
        components: ComponentLists = None,
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        missing: str = "drop",
        response: str = "choice",
        scale: ColumnLike = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        subset: Subset = None,
    ) -> None:
        """Build the model from arrays; `from_formula` describes the keywords."""

    @classmethod
    def from_formula(  # type: ignore[override, empty-body]
        cls,
        formula: str,
        data: Table,
        subset: Subset = None,
        *,
        groups: ColumnLike,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        n_classes: int | None = None,
        membership: str | None = None,
        rules: RuleLike | Sequence[RuleLike] = "utility",
        shared: Iterable[str] | None = None,
        excluded: Exclusions | None = None,
        penalty: str | None = None,
        random: Random = None,
        correlated: Iterable[str] | bool = False,
        components: ComponentLists = None,
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        base: Hashable = None,
        missing: str = "drop",
        response: str = "choice",
        scale: str | None = None,
        nonlinear: str | None = None,
        parameters: Mapping[str, float] | None = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        eval_env: Environment = None,
    ) -> Self:
        """Build a latent class logit from a formula and long data.

        The formula is ``choice ~ generic | by-person | by-alternative``, and ``groups``
        names the column of the choice sets. ``panel`` names the respondents, each of
        whom is in one of ``n_classes`` classes.

        Returns
        -------
        LatentClassMNL

        Raises
        ------
        ChoiceDataError
            If the data are not valid choice sets.
        IdentificationError
            If a term is constant or collinear within sets.
        """

    def _configure(
        self,
        setting: Setting,
        n_classes: int | None = None,
        rules: RuleLike | Sequence[RuleLike] = "utility",
        shared: Iterable[str] | None = None,
        penalty: str | None = None,
        excluded: Exclusions | None = None,
        random: distributions.Random = None,
        correlated: Iterable[str] | bool = False,
        components: ComponentLists = None,
        _draws: tuple[Any, ...] | None = None,
        _corner: Floats | float = SHARP_CORNER,
    ) -> Estimator:
        """Check and store the options, and build the classes' estimator."""
        check_option("penalty", penalty, (None, "firth"))
        if not setting.design.covariate_names:
            raise ValueError("membership has no terms. Leave it out for shares alone.")
        if isinstance(rules, str) or not isinstance(rules, Sequence):
            n_classes = 2 if n_classes is None else n_classes
            check_count(n_classes, "n_classes", 1, MAX_CLASSES)
            self._options["rules"] = saved_form(rules)
            forms = [self._options["rules"]] * n_classes
        else:
            check_count(len(rules), "The number of rules", 1, MAX_CLASSES)
            if n_classes not in (None, len(rules)):
                raise ValueError(
                    f"rules lists {len(rules)} classes, but n_classes is {n_classes}. "
                    "Give one rule for all classes, or leave n_classes out."
                )
            self._options["rules"] = forms = [saved_form(rule) for rule in rules]
        self.n_classes = len(forms)
        self.penalty = penalty
        self._options["shared"] = shared_names = as_list(shared)
        self._options["excluded"] = exclusions = _read_excluded(excluded, len(forms))

        bound = [bound_rule(form, setting) for form in forms]
        plain_rules = _class_rules(bound, forms, exclusions)
        shared_names = shared_names + setting.design.scale_parameters
        bound = [with_components(rule, components) for rule in bound]
        self.random = distributions.read_random(random, bound[0])
        self.correlated: list[str] = []
        if not (self.random or components):
            if correlated:
                raise ValueError(
                    "correlated is for random tastes. Name them in random=."
                )
            classes = Classes([Homogeneous(rule) for rule in plain_rules], shared_names)
            return ClassLikelihood(classes, bool(penalty))
        if penalty:
            raise ValueError(
                "penalty='firth' is for classes of plain logits, not for random "
                "tastes. Leave it out, and keep a parameter finite with bounds=."
            )
        class_rules = _class_rules(bound, forms, exclusions)
        members = self._read_members(class_rules, correlated, _corner)
        mixed = MixedClasses(members, shared_names)
        return self._simulated_estimator(mixed, plain_rules, _draws)

    def _read_members(
        self,
        rules: list[Rule],
        correlated: Iterable[str] | bool,
        corner_width: Floats | float,
    ) -> list[MixingDistribution]:
        """Return each class's distribution of tastes, and store those options."""
        self.correlated = distributions.read_correlated(
            correlated, self.random, rules[0]
        )
        members = []
        for rule in rules:
            random = distributions.read_random(self.random, rule)
            # Only columns can be censored in classes whose rules have other shapes.
            widths = np.resize(corner_width, len(rule.names))
            members.append(
                MixingDistribution(
                    rule, random, self.correlated, None, widths, shifted=False
                )
            )
        self._options |= {"random": self.random, "correlated": self.correlated}
        if members[0].components:
            self._options["components"] = members[0].components
        return members

    def _simulated_estimator(
        self,
        classes: MixedClasses,
        plain_rules: list[Rule],
        saved_draws: tuple[Any, ...] | None,
    ) -> Estimator:
        """Give the classes the draws of the last fit, or else some Sobol draws."""
        draws = Draws(*saved_draws) if saved_draws else None
        anchor = None if draws is None else draws.anchor
        # Draws that were centred for another number of classes do not serve these.
        if draws is None or (anchor is not None and len(anchor) != len(classes.names)):
            columns = classes.members[0].columns
            draws = Draws.make("sobol", columns, DEFAULT_DRAWS, generator(0))
        self._options["_draws"] = tuple(draws)
        self.results_class = LatentClassMixedResults  # type: ignore[misc]
        kind = AdaptiveMixedClassLikelihood if draws.adaptive else MixedClassLikelihood
        return kind(classes.with_draws(draws), plain_rules)

    @explains_inherited
    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "hybrid",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, ColumnLike] | None = None,
        fixed: Mapping[str, float] | None = None,
        n_jobs: int | None = None,
        n_starts: int | None = None,
        seed: Seed = 0,
        progress: bool | None = None,
        explore: bool = True,
        n_draws: int | None = None,
        draws: str | None = None,
        *,
        use_t: bool | None = None,
        tol: float | None = None,
        full_output: bool = True,
        constraints: Hypothesis | None = None,
        bounds: Bounds | None = None,
    ) -> LatentClassResultsWrapper:
        """Estimate the model from many starts, and order the classes by share.

        If a restricted parameter belongs to a class, the classes keep their order. The
        sandwich covariances sum over respondents.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            A start of your own. It is then the only one, unless `n_starts` is given.
        method : str, default "hybrid"
            EM until it slows and then Newton; ``"em"`` alone; or ``"newton"``,
            ``"bfgs"`` or another of `ConditionalLogit.fit`'s methods, to maximise
            directly. With random tastes there is no EM, and the default is Newton.
        maxiter : int, optional
            The most iterations of each stage; 200 for Newton, 5,000 for EM alone.
        n_jobs : int, optional
            Threads for the search and for large data, as in `ConditionalLogit.fit`,
            and exact searches to run at once. Results do not depend on it.
        n_starts : int, optional
            The number of starts; 40 by default, and 6 with random tastes. The number of
            moves is in proportion to it, so it sets the effort of the whole search.
        explore : bool, default True
            Whether to go on from the best fits by replacing, splitting, merging and
            rescaling classes; `method` then finishes the best optima. With False,
            `method` maximises from plain starts about the pooled logit: all briefly,
            and 30% (at least six) to the end.
        seed : int, Generator or None, default 0
            For the starts, and any draws.
        n_draws, draws : optional
            For random tastes, as in `MixedLogit.fit`. Adaptive draws, the default,
            follow each respondent's posterior within each class.

        Returns
        -------
        results
            See `LatentClassMNLResults`, and for random tastes
            `LatentClassMixedResults`.
        """
        options = LatentOptions(
            start_params=start_params,
            method=method,
            maxiter=maxiter,
            disp=disp,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            fixed=fixed,
            n_jobs=n_jobs,
            n_starts=n_starts,
            seed=seed,
            progress=progress,
            explore=explore,
            n_draws=n_draws,
            draws=draws,
            use_t=use_t,
            tol=tol,
            full_output=full_output,
            constraints=constraints,
            bounds=bounds,
        )
        search = options.search(("hybrid", "em"))
        started = start_params is not None
        if n_starts is None and started:
            n_starts = 0
        elif n_starts is None:
            n_starts = default_n_starts(self) if self.n_classes > 1 else 1
        check_option("explore", options.explore, (True, False))
        check_count(n_starts, "n_starts", int(not started))
        plan = Starts(
            n_starts,
            options.seed,
            options.progress,
            n_jobs=options.n_jobs,
            explore=bool(options.explore),
        )
        with fitting_bar(options, options.progress):
            res = self._fit_with(search._replace(plan=plan), options)
        return cast("LatentClassResultsWrapper", res)

    def _fit_with(self, search: Search, options: LatentOptions) -> ChoiceResultsWrapper:
        """Run a search whose plan has been checked, if the model is identified."""
        core = self.core
        classes = cast("Classes", core.population)
        constraints = read_constraints(core, options)
        notes = check_classes(core, classes, constraints, read_start(core, options))
        announce(notes, core.names)
        res = self._maximized(search, options)
        res.core.record.notes[:0] = [note.text for note in notes]
        return res

    def _maximized(
        self, search: Search, options: LatentOptions
    ) -> ChoiceResultsWrapper:
        """Refuse the options that these classes have no use for, and fit."""
        if not self.core.population.simulated:
            if options.n_draws is not None or options.draws is not None:
                raise ValueError(
                    "n_draws and draws are for random tastes, and these classes have "
                    "none. Leave them out, or give the model random=."
                )
            return fit_and_wrap(self, search, options)
        if search.method == "em":
            raise ValueError(
                "method='em' is for classes without random tastes. Leave it out."
            )
        if search.method == "hybrid":
            search = search._replace(method="newton")
        sequence = "adaptive" if options.draws is None else options.draws
        return self._fit_simulated(search, options, sequence, options.n_draws)


def default_n_starts(model: LatentClassMNL) -> int:
    """Return the number of starts for several classes of this kind."""
    return N_MIXED_STARTS if model.core.population.simulated else N_STARTS


def fit_with_plan(
    model: LatentClassMNL, plan: Starts, options: LatentOptions
) -> ChoiceResultsWrapper:
    """Fit with a plan that may have starts of its own, as ``fit`` does otherwise."""
    return model._fit_with(Search("hybrid", plan=plan), options)  # noqa: SLF001


def for_quiet_fits(model: LatentClassMNL) -> LatentClassMNL:
    """Return a model whose estimator fits in one call, centring any draws itself."""
    population = model.core.population
    if not isinstance(population, MixedClasses):
        return model
    columns = population.draws.columns
    draws = Draws.make("adaptive", columns, _QUIET_DRAWS, generator(0))
    return model._with_draws(draws)  # noqa: SLF001
