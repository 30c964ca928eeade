"""The latent class model."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from .._base.model import LikelihoodChoiceModel, PanelModel, fit_and_wrap, fitting_bar
from .._base.results import ChoiceResultsWrapper
from .._core.arguments import FitOptions
from .._estimation.estimator import Estimator, Starts
from .._rules.base import Setting
from .._rules.lookup import RuleLike, bound_rule, saved_form
from .._rules.wrappers import Excluding
from .._typing import Seed
from .._utils.messages import as_list, check_count, check_option, takes
from .em import N_STARTS
from .estimator import ClassLikelihood
from .population import Classes
from .results import LatentClassMNLResults

MAX_CLASSES = 50


@dataclass(frozen=True)
class LatentOptions(FitOptions):
    """The arguments of `LatentClassMNL.fit`."""

    method: str = "hybrid"
    n_starts: int | None = None
    seed: Seed = 0
    progress: bool | None = None
    explore: bool = True


def _read_excluded(
    excluded: Mapping[int | str, Iterable[Hashable]] | None, n_classes: int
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


class LatentClassMNL(PanelModel, LikelihoodChoiceModel):
    """A mixture of conditional logits, whose classes differ in their coefficients.

    Respondent q is in class s with probability π_qs, a logit of q's covariates with
    the last class as base, and makes every choice with that class's coefficients. The
    log-likelihood is Σ_q w_q log Σ_s π_qs L_qs. Without ``panel``, each set is a
    respondent.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`. `from_formula` takes the options below too. Sampling
        weights must be constant within a respondent.
    n_classes : int, default 2
    rules : str, Rule or list, default "utility"
        The decision rule of all classes or, as in ``["utility", "regret"]``, of each.
        A list sets `n_classes`. A regret class has the signs of `RRMLogit`.
    membership : str or array_like, optional
        The covariates: a formula such as ``"income + age"`` or, with arrays, a row for
        each row of `exog`. An intercept is added. The default is the intercept alone.
    shared : list of str, optional
        Terms, columns or shapes whose parameter is the same in all classes.
    excluded : dict, optional
        Alternatives that a class never considers, as in ``{1: ["car"]}``. Their own
        coefficients in that class are fixed at zero.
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
    _covariates_option = "membership"

    def _configure(
        self,
        setting: Setting,
        n_classes: int | None = None,
        rules: RuleLike | Sequence[RuleLike] = "utility",
        shared: Iterable[str] | None = None,
        penalty: str | None = None,
        excluded: Mapping[int | str, Iterable[Hashable]] | None = None,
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
        for s, labels in sorted(exclusions.items()):
            if labels:
                bound[s - 1] = Excluding(bound[s - 1], labels)
        # Classes with equal rules share one object, and are evaluated together.
        keys = [(form, exclusions.get(s)) for s, form in enumerate(forms, 1)]
        class_rules = [bound[keys.index(key)] for key in keys]
        classes = Classes(class_rules, shared_names + setting.design.scale_parameters)
        return ClassLikelihood(classes, bool(penalty))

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
        disp, cov_type, cov_kwds, fixed, constraints, bounds, use_t, tol, full_output
            As in `ConditionalLogit.fit`. The sandwiches sum over respondents. If a
            restricted parameter belongs to a class, the classes keep their order.
        n_jobs : int, optional
            Threads for the search and for large data, as in `ConditionalLogit.fit`,
            and exact searches to run at once. Results do not depend on it.
        n_starts : int, optional
            The number of random starts; 40 by default. The number of moves is in
            proportion to it, so it sets the effort of the whole search.
        explore : bool, default True
            Whether to go on from the best fits by replacing, splitting, merging and
            rescaling classes; `method` then finishes the best optima. With False,
            `method` maximises from plain starts about the pooled logit: all briefly,
            and 30% (at least six) to the end.
        seed : int, Generator or None, default 0
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        results
            See `LatentClassMNLResults`.
        """
        search = options.search(("hybrid", "em"))
        n_starts = options.n_starts
        started = options.start_params is not None
        if n_starts is None and started:
            n_starts = 0
        elif n_starts is None:
            n_starts = N_STARTS if self.n_classes > 1 else 1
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
            return fit_and_wrap(self, search._replace(plan=plan), options)
