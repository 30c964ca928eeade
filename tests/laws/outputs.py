"""How each output is called, and how it changes under each law."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

import statsmodels_choice as smc

from .cells import TOLERANCE
from .grid import POPULATIONS
from .study import BRAND

LIKELIHOOD = ("one", "firth", "classes", "mixed")
COMPARABLE = (*LIKELIHOOD, "segments", "firth_segments")
MIXTURES = ("classes", "mixed", "bayes")
PRICE = re.compile(r"(^|class\d:|east:|west:|sd\.|chol\.price:)(b_)?price$")
OFTEN = 3
RARELY = 10
RATIOS = {"z", "t", "P>|z|", "P>|t|", "pvalue", "statistic", "rhat", "r_hat", "ess"}
RATIOS |= {"ratio", "share_positive", "n", "df", "df_resid", "df_constraint"}


def unitless(label):
    return 0


def per_price(label):
    """The power of money in a coefficient, its error, or a covariance of two."""
    return 0 if RATIOS & set(label) else -sum(bool(PRICE.search(p)) for p in label)


def times_price(label):
    """The power of money in a derivative by coefficients."""
    return -per_price(label)


def linear(label):
    return 1


def in_money(label):
    return 0 if RATIOS & set(label) else 1


def of_statistic(label):
    return int("statistic" in label)


def of_llf(label):
    return int("llf" in label)


class Output(NamedTuple):
    """One line of the table.

    Attributes
    ----------
    call : callable, optional
        Takes the results and the study. By default the member is read, or called
        without arguments.
    money : callable or None
        Gives the power of the price's unit in the value with a given label. None marks
        texts and figures, which mix units: only their words are compared.
    size : callable
        Likewise for the unit of weights and shares.
    weighted : bool
        False if it takes sampling weights at a mean of one, or not at all.
    copies : callable
        Joins the values of a set's copies into the value of that set.
    parametric : bool
        Whether it depends on how the model's parameters are written.
    differs : dict
        Why the manual has it differ, by the name of a change in `invariance`.
    tolerance : float
        Relative; more than the default only for a numerical approximation.
    turns : int
        A costly output is read in one of this many combinations.
    populations : collection of str
        Those whose results take the call.
    """

    call: Callable | None = None
    money: Callable | None = unitless
    size: Callable = unitless
    weighted: bool = True
    copies: Callable = np.mean
    parametric: bool = False
    differs: dict = {}  # noqa: RUF012
    tolerance: float = TOLERANCE
    turns: int = 1
    populations: Collection = POPULATIONS


def parameter(call=None, money=per_price, **fields):
    """An output that depends on how the parameters are written."""
    return Output(call, money, parametric=True, **fields)


def of_zero(call=None, differs=()):
    """A test that a parameter is zero."""
    median = {"logarithm": "For a lognormal, it is a test of a median size of one."}
    return parameter(call, unitless, differs=median | dict(differs))


def text(call=None, **fields):
    return Output(call, None, parametric=True, **fields)


def figure(call=None, **fields):
    return text(call, turns=2 * RARELY, **fields)


def refit(call):
    return parameter(call, turns=RARELY, populations=LIKELIHOOD)


def each(names, output):
    return dict.fromkeys(names.split(), output)


def named(res, term):
    """Return the name of a term's first parameter."""
    return next(name for name in res.params.index if name.endswith(term))


def by_names(res, matrix):
    return pd.DataFrame(matrix, res.params.index, res.params.index)


def tested(test):
    return {"statistic": np.squeeze(test.statistic), "pvalue": np.squeeze(test.pvalue)}


def part_worths(res, study):
    """Label the levels of price in money, whatever the column's unit."""
    table = res.part_worths().reset_index()
    is_price = table.attribute == "price"
    table["level"] = table.level.astype(object)
    table.loc[is_price, "level"] = table.level[is_price].astype(float) / study.money
    return table.set_index(list(table.columns[:-4]))


def scores(res, study):
    by_respondent = study.case.population in MIXTURES
    ids = res.model.respondent_ids if by_respondent else res.model.set_ids
    return pd.DataFrame(res.score_obsv, ids, res.params.index)


def forces(res, study):
    """Without a panel, each copy of a set is a respondent, and one stands for all."""
    table = res.forces()
    if "freq_weights" in study.keywords and "panel" not in study.keywords:
        freq = study.data.groupby("task").freq.first()
        return table.mul(freq[table.index], axis=0)
    return table


def region(res, study):
    names = [named(res, "quality"), named(res, BRAND)]
    return smc.confidence_region(res, names, n_points=8)


def marginal_effects(res, study):
    read = study.formula + study.keywords.get("nonlinear", "")
    variables = [name for name in ("price", "brand") if name in read]
    return res.get_margeff(variables=variables, data=study.few)


def select_classes(res, study):
    return smc.select_classes(res, [1, 2], n_starts=3, explore=False)


def class_count_test(res, study):
    one = study.but({"n_classes": 1}, {"start_params": None}).res
    return smc.class_count_test(one, res, nrep=1, n_starts=2, n_jobs=study.n_jobs)


def segment(res, study):
    """So low a threshold gives two segments, and their prediction strength."""
    search = {"max_segments": 2, "threshold": 0.01, "n_splits": 2, "n_jobs": 1}
    return smc.conjoint.segment(res, None, "ward", standardize=True, **search)


def plot_segment_worths(res, study):
    keywords = {"groups": "task", "alt": "alt", "base": study.label("air")}
    of_data = ("response", "avail", "freq_weights")
    keywords |= {k: v for k, v in study.keywords.items() if k in of_data}
    pooled = smc.ConditionalLogit.from_formula(study.formula, study.data, **keywords)
    return res.plot_part_worths(pooled.fit())


def validate_segments(res, study):
    """Few terms leave each segment enough respondents for each."""
    short = study.but({"panel": "person"}, formula="y ~ price + quality")
    return smc.conjoint.validate_segments(short.model, 2, standardize=True)


def compare_designs(res, study):
    east, west = (
        study.but({"panel": "person"}, data=own, formula="y ~ price + quality").model
        for _, own in study.data.groupby("group")
    )
    return smc.conjoint.compare_designs(east, west, 3, n_jobs=study.n_jobs)


def level_effects(function):
    """The outcome is a row's price, since a response may be no number."""

    def call(res, study):
        data = study.data
        data = data[data.offered & (data.alt != study.label("none"))]
        options = {"cluster": "person", "weights": "weight", "use_t": True}
        outcome = data.price / study.money
        return function(data, ["brand", "quality"], "group", outcome=outcome, **options)

    return Output(call, differs=ROWS, turns=RARELY, populations=["one"])


def simulate_market(by=None, vary=False, plot=False):
    """A saved fit lacks the column of groups, so they are given by row."""

    def call(res, study):
        offers = {
            "alt": [study.label(alt) for alt in ("air", "bus", "rail")],
            "price": np.array([1, 2, 2.5]) * study.money,
            "quality": [0.3, 1.0, 0.5],
            "brand": ["own", "rival", "own"],
            "known": [0.1, 0, -0.1],
            "rare": [0, 0, 0],
            "wait": [0.5, -0.5, 0.25],
        }
        keywords = study.keywords
        read = (
            f"alt {study.formula} {keywords.get('nonlinear')} {keywords.get('offset')}"
        )
        market = smc.conjoint.simulate_market(
            res,
            {name: values for name, values in offers.items() if name in read},
            by=study.data[by] if by == "group" else by,
            vary={"quality": [0.2, 0.9]} if vary else None,
        )
        return market.plot() if plot else market

    return call


# Where the manual defines a difference.
ROWS = dict.fromkeys(["counts", "freq_weights"], "Least squares counts the rows.")
ONE_SET = {"counts": "A set counts once, however many choices its answer stands for."}
RESAMPLED = ONE_SET | {"freq_weights": "A seed draws copies and sets differently."}
DRAWN = RESAMPLED | {"labels": "A seed's draws go to the rows in their order."}
AS_GIVEN = {"size": "The likelihood takes weights as given, so a penalty weighs less."}
SCALED = {"size": "The statistic stays twice the gain, and its distribution is scaled."}
BY_PERSON = {"classes": "With classes, the sample size is that of the respondents."}
CODED = {"cents": "Efficiency depends on the coding."}
SHARED = {"penalized counts": "A penalty is shared equally among the sets."}

# The members of results. "Class.member" takes precedence over "member", and
# "member/form" is another way to call it.
MEMBERS = {
    # Estimates and their errors
    **each("params bse conf_int cov_params normalized_cov_params", parameter()),
    **each("summary_frame mean std fixed finite_params", parameter()),
    **each("tvalues pvalues", of_zero()),
    **each("covjhj bsejhj", parameter(differs=ONE_SET)),
    **each("covjac bsejac", parameter(differs=ONE_SET | AS_GIVEN)),
    "hessv": parameter(lambda r, s: by_names(r, r.hessv), times_price, size=linear),
    "score_obsv": parameter(
        scores, times_price, size=linear, copies=np.sum, differs=SHARED
    ),
    "forces": parameter(
        forces, times_price, size=linear, weighted=False, copies=np.sum, differs=SHARED
    ),
    "odds_ratios": parameter(lambda r, s: np.log(r.odds_ratios()), per_price),
    "nlcom": parameter(
        lambda r, s: r.nlcom({"f": f"Q('{named(r, 'quality')}') ** 2"}), unitless
    ),
    "bootstrap": parameter(
        lambda r, s: r.bootstrap(3, n_jobs=s.n_jobs), differs=RESAMPLED, turns=RARELY
    ),
    "n_failed": Output(),
    # The fit as a whole
    **each("llf llnull llconst llr individual_llf", Output(size=linear)),
    **each("prsquared df_model df_modelwc converged n_respondents", Output()),
    **each("n_clusters df_resid_inference cov_type cov_kwds use_t", Output()),
    **each("nobs n_rows df_resid", Output(differs=ONE_SET)),
    **each("aic prsquared_adj", Output()),
    **each("bic caic icl", Output(differs=ONE_SET | BY_PERSON)),
    **each(
        "llf_penalized individual_llf_penalized",
        parameter(differs={"cents": "The penalty is a log determinant, with units."}),
    ),
    "notes": parameter(
        lambda r, s: "\n".join(r.notes),
        unitless,
        differs={"counts": "They name the response."},
    ),
    **each("summary summary2", text(differs=ONE_SET, turns=OFTEN)),
    # Tests
    **each("statistic pvalue pvalue_chi2 df preferred", Output()),
    "llr_pvalue": parameter(),  # It is refused for a shape, but not for a column.
    "LRTestResult.statistic": Output(size=linear),
    "distribution": Output(differs=SCALED),
    "lr_tests": parameter(
        lambda r, s: r.lr_tests(s.case.has("weights") or None).iloc[:, :2],
        size=of_statistic,
        turns=OFTEN,
    ),
    "t_test": of_zero(lambda r, s: tested(r.t_test({named(r, "price"): 0}))),
    "f_test": of_zero(lambda r, s: tested(r.f_test({named(r, "price"): 0})), ONE_SET),
    "wald_test": of_zero(
        lambda r, s: tested(r.wald_test({named(r, "price"): 0, named(r, BRAND): 0}))
    ),
    "wald_test_terms": parameter(lambda r, s: r.wald_test_terms().table),
    "t_test_pairwise": parameter(
        lambda r, s: r.t_test_pairwise(named(r, BRAND).split("[")[0]).result_frame
    ),
    "heterogeneity_test": Output(
        lambda r, s: r.heterogeneity_test(2, n_jobs=s.n_jobs), turns=RARELY
    ),
    **each("replicates HeterogeneityTest.pvalue", Output(differs=DRAWN)),
    **each(
        "ClassCountTest.replicates ClassCountTest.pvalue",
        Output(differs=DRAWN),
    ),
    # Predictions and effects
    "predict": Output(turns=OFTEN),
    "predict/new": Output(lambda r, s: r.predict(s.scenario), turns=2),
    "predict/conditional": Output(
        lambda r, s: r.predict(s.scenario, conditional=True),
        turns=OFTEN,
        populations=MIXTURES,
    ),
    "predict/past": Output(
        lambda r, s: r.predict(s.scenario, conditional=s.few),
        turns=RARELY,
        populations=MIXTURES,
    ),
    **each("fittedvalues resid_response hit_rate shares", Output(turns=OFTEN)),
    "get_prediction": Output(lambda r, s: r.get_prediction(s.scenario), turns=OFTEN),
    **each("predicted se Prediction.conf_int Prediction.summary_frame", Output()),
    "hit_rate/new": Output(lambda r, s: r.hit_rate(s.scenario), turns=OFTEN),
    "shares/change": Output(
        lambda r, s: r.shares(s.scenario, 0.05, baseline=s.few), turns=OFTEN
    ),
    "shares/by_class": Output(
        lambda r, s: r.shares(s.few, by_class=True),
        turns=OFTEN,
        populations=["classes"],
    ),
    "elasticities": Output(lambda r, s: r.elasticities("price", s.few), turns=RARELY),
    "elasticities/set": Output(
        lambda r, s: r.elasticities("price", s.few, "set"), turns=RARELY
    ),
    # Its errors are differences, by the parameters, of differences by the variable.
    "get_margeff": Output(marginal_effects, tolerance=1e-3, turns=RARELY),
    **each("margeff margeff_se", Output(money=per_price)),
    "MarginalEffects.conf_int": Output(money=per_price),
    "MarginalEffects.summary_frame": Output(money=per_price),
    "MarginalEffects.summary": text(),
    "logsum": Output(lambda r, s: r.logsum(s.scenario), turns=OFTEN),
    "surplus": Output(
        lambda r, s: [
            r.surplus(s.scenario, s.few, cost="price", level=level)
            for level in ("market", "set")
        ],
        linear,
        turns=OFTEN,
    ),
    "wtp": parameter(lambda r, s: r.wtp("price", "fieller"), linear),
    "wtp_distribution": parameter(
        lambda r, s: r.wtp_distribution("price"), in_money, turns=OFTEN
    ),
    "part_worths": parameter(part_worths, unitless, turns=OFTEN),
    **each("importance individual_importance", parameter(money=unitless, turns=OFTEN)),
    # Regret
    "profundity": parameter(money=unitless),
    "regret_curves": text(lambda r, s: r.regret_curves(5)),
    # Latent classes
    **each("class_params class_bse membership_params membership_bse", parameter()),
    **each("class_shares class_shares_bse entropy prior posterior", Output()),
    "class_profiles": Output(lambda r, s: r.class_profiles(["age"])),
    # Random tastes
    **each("individual_params individual_sd", parameter(turns=OFTEN)),
    **each("individual_bse distributions", parameter()),
    **each("random_sd random_sd_bse random_cov random_cov_bse", parameter()),
    **each("random_corr random_corr_bse rhat ess", parameter(money=unitless)),
    **each("acceptance n_draws", Output()),
    # A chain magnifies rounding to about 1e-6, and the covariance of few draws cancels.
    **each("draws individual_draws", parameter(tolerance=1e-4)),
    "HierarchicalBayesLogitResults.cov_params": parameter(tolerance=1e-3),
    "simulation_noise": parameter(),
    # Fits to respondents and segments
    **each("status separated", Output()),
    "individual_part_worths": parameter(),
    **each("pooled results", parameter(turns=RARELY)),
    # Trees
    **each("apply leaves rules profiles", Output()),
    "candidates": Output(),
    "coefficient_tests": parameter(),
    "PathmoxTree.importance": Output(),
    "cross_validate": Output(
        lambda r, s: r.cross_validate(2, n_jobs=s.n_jobs),
        size=lambda label: int("n_leaves" not in label),
        differs={"freq_weights": RESAMPLED["freq_weights"]},
        turns=RARELY,
    ),
    # Profiles and regions, which are taken of coefficients without a unit
    **each("estimate name Profile.conf_int", parameter()),
    "derivatives": parameter(tolerance=1e-3),  # Differences up to the fourth order
    "Profile.scale": parameter(size=lambda label: -1),
    "exact": parameter(lambda r, s: r.exact([r.estimate + 0.2])),
    "pade": parameter(lambda r, s: r.pade([r.estimate + 0.2])),
    "quadratic": parameter(lambda r, s: r.quadratic([r.estimate + 0.2])),
    "Profile.table": parameter(lambda r, s: r.table(n_points=3).reset_index()),
    **each("alpha area boundary method methods", parameter()),
    "contains": parameter(lambda r, s: r.contains(r.estimate + 0.2)),
    # Numbers of classes
    "ClassSelection.table": Output(size=of_llf, differs=ONE_SET),
    "best": Output(lambda r, s: r.best().df_model),
    # Segments of respondents, and designs
    **each("labels sizes n_segments one_cloud_pvalue prediction_strength", Output()),
    **each("coordinates tests held_out wald DesignComparison.scale", Output()),
    "centers": parameter(),
    "segmentation": Output(lambda r, s: r.segmentation.labels),
    "assign": Output(lambda r, s: r.assign(r.centers)),
    "Segmentation.profiles": Output(lambda r, s: r.profiles(s.data, ["age"])),
    "regress": parameter(
        lambda r, s: r.regress("age", s.data)[["coef", "se", "pvalue"]], turns=OFTEN
    ),
    "refit": parameter(
        lambda r, s: {k: fit.params for k, fit in r.refit(s.model).items()},
        turns=OFTEN,
        populations=["individual"],
    ),
    "swait_louviere": Output(),
    "efficiency": Output(lambda r, s: r.efficiency[["a", "b", "ratio"]], differs=CODED),
    "DesignComparison.replicates": Output(differs=CODED),
    # AMCEs and marginal means
    **each("differences LevelEffects.wald_test LevelEffects.summary_frame", Output()),
    # Figures
    "Segmentation.plot_part_worths": figure(plot_segment_worths),
    **each("plot_map plot_pairs plot_strength plot_dendrogram", figure()),
    "plot_importance": figure(),
    **each("plot_params plot_regret plot_part_worths plot_trace plot", figure()),
}

# The functions that take results.
FUNCTIONS = {
    "lr_test": Output(
        lambda r, s: smc.lr_test(s.smaller, r, robust=s.case.has("weights") or None),
        turns=2,
        populations=COMPARABLE,
    ),
    "iia_test": Output(
        lambda r, s: tested(smc.iia_test(r, [s.label("rail")])),
        turns=OFTEN,
        populations=LIKELIHOOD,
    ),
    "compare": Output(
        lambda r, s: smc.compare({"a": s.smaller, "b": r}).drop(columns=["bic", "n"]),
        size=of_llf,
        weighted=False,
        turns=OFTEN,
        populations=COMPARABLE,
    ),
    "compare/bic": Output(
        lambda r, s: smc.compare([s.smaller, r]).reset_index()[["bic", "n"]],
        differs=ONE_SET,
        turns=RARELY,
        populations=COMPARABLE,
    ),
    "nonnested_test": Output(
        lambda r, s: smc.nonnested_test(s.smaller, r),
        turns=OFTEN,
        populations=COMPARABLE,
    ),
    "summary_col": text(
        lambda r, s: smc.summary_col([s.smaller, r]),
        differs=ONE_SET,
        turns=RARELY,
        populations=COMPARABLE,
    ),
    "simulate_choices": Output(
        lambda r, s: smc.simulate_choices(r),
        size=linear,
        weighted=False,
        differs=DRAWN,
        turns=OFTEN,
        populations=(*LIKELIHOOD, "bayes"),
    ),
    "profile": refit(lambda r, s: smc.profile(r, named(r, "quality"))),
    "profile_conf_int": refit(
        lambda r, s: smc.profile_conf_int(r, names=[named(r, "price")])
    ),
    "confidence_region": refit(region),
    "select_classes": Output(select_classes, turns=RARELY, populations=["classes"]),
    "class_count_test": Output(class_count_test, turns=RARELY, populations=["classes"]),
    "efficiency": parameter(
        lambda r, s: smc.conjoint.efficiency(r), differs=CODED, populations=["one"]
    ),
    "segment": parameter(segment, turns=RARELY, populations=[*MIXTURES, "individual"]),
    "validate_segments": parameter(
        validate_segments, differs=RESAMPLED, turns=RARELY, populations=["one", "firth"]
    ),
    "compare_designs": parameter(
        compare_designs, turns=RARELY, populations=["one", "firth"], differs=SHARED
    ),
    "simulate_market": Output(simulate_market(), turns=OFTEN),
    "simulate_market/by": Output(simulate_market("group", vary=True), turns=RARELY),
    "simulate_market/class": Output(
        simulate_market("class"),
        turns=OFTEN,
        populations=["classes", "segments", "tree"],
    ),
    "simulate_market/plot": figure(simulate_market(vary=True, plot=True)),
    "amce": level_effects(smc.conjoint.amce),
    "marginal_means": level_effects(smc.conjoint.marginal_means),
    "check_separation": Output(
        lambda r, s: smc.check_separation(r.model).kind, populations=LIKELIHOOD
    ),
}

# Public names that are under no law, and why.
EXEMPT = {
    **each("model endog exog", "The inputs, as they were given."),
    "core": "The package's own view of the fit.",
    **each("save load", "They are the change that the law of irrelevance makes."),
    **each("remove_data initialize", "They alter the results, and return nothing."),
    **each("k_constant scale", "Constants that statsmodels requires."),
    "get_nlfun": "It always refuses.",
    **each("count index", "Methods of every tuple."),
    **each(
        "mle_retvals mle_settings history plot_history starts search n_best",
        "The search's path, which rounding may change; its end is under the laws.",
    ),
    "press": "It is for trees of least squares, and refuses a choice model.",
    "to_arviz": "It repackages `draws`, for an optional library.",
    **each("nodes fits", "They hold fits, whose classes are under the laws."),
}


class Refusal(NamedTuple):
    """Outputs without meaning in some studies, and words that their error must have."""

    outputs: str
    where: Callable
    words: str


REFUSALS = [
    Refusal(
        "iia_test",
        lambda s: s.case.population != "one" or s.case.rule not in ("utility", "scale"),
        "Test a ConditionalLogit",
    ),
    Refusal(
        "iia_test",
        lambda s: s.case.response not in ("choice", "count", "shares"),
        "for single choices and counts",
    ),
    Refusal("iia_test", lambda s: s.dask, "only by the respondents"),
    Refusal(
        "importance plot_importance individual_importance wtp wtp_distribution",
        lambda s: "nonlinear" in s.keywords,
        "enters through nonlinear=",
    ),
    Refusal(
        "part_worths importance individual_importance plot_part_worths plot_importance",
        lambda s: s.case.rule == "own",
        "no worth of its own",
    ),
    Refusal(
        "surplus odds_ratios",
        lambda s: s.case.response == "maxdiff",
        "response='maxdiff'",
    ),
    Refusal("surplus", lambda s: s.case.response == "cases", "response='cases'"),
    Refusal(
        "surplus",
        lambda s: (
            s.case.variant == "correlated"
            or (s.case.population == "bayes" and "signs" not in s.keywords)
        ),
        "reaches zero",
    ),
    Refusal(
        "bsejac bsejhj covjac covjhj forces score_obsv shares hit_rate "
        "simulate_choices predict/conditional heterogeneity_test regret_curves "
        "plot_regret class_count_test class_profiles prior profundity "
        "compare_designs validate_segments simulate_market",
        lambda s: s.dask,
        "needs all the rows in one memory",
    ),
    Refusal(
        "nonnested_test select_classes class_count_test heterogeneity_test",
        lambda s: s.case.response == "shares",
        "a sample size",
    ),
    Refusal(
        "class_count_test", lambda s: s.case.has("freq_weights"), "frequency weights"
    ),
    Refusal(
        "efficiency",
        lambda s: s.res.bse.isna().any() or "constraints" in s.options,
        "positive definite covariance",
    ),
    Refusal(
        "compare_designs",
        lambda s: s.case.rule != "utility" or "nonlinear" in s.keywords,
        "must be a ConditionalLogit",
    ),
    Refusal(
        "profile.derivatives profile.pade profile.quadratic",
        lambda s: s.case.variant == "inequality" or (s.res.bse.isna().any()),
        "has no expansion",
    ),
    Refusal("validate_segments", lambda s: True, r"each needs \d+ respondents"),
    Refusal(
        "predict",
        lambda s: s.dask and s.case.population == "individual",
        "needs all the rows in one memory",
    ),
    Refusal(
        "segment.regress segment.plot_pairs",
        lambda s: "excluded" in s.keywords,
        "nothing to regress|Pairs need",
    ),
    # Only one taste is random.
    Refusal("segment.plot_pairs", lambda s: s.case.population == "mixed", "Pairs need"),
    Refusal("pooled.individual_importance", lambda s: True, "the same tastes"),
    Refusal("t_test_pairwise", lambda s: s.case.population == "classes", "Each class"),
    Refusal("odds_ratios", lambda s: s.case.rule in ("regret", "nests"), "odds ratio"),
    Refusal(
        "llr_pvalue class_count_test heterogeneity_test",
        lambda s: s.case.has("weights"),
        "(With|cannot use) sampling weights",
    ),
    Refusal(
        "logsum surplus part_worths importance individual_importance wtp "
        "wtp_distribution plot_part_worths plot_importance",
        lambda s: s.case.rule == "regret",
        "regret",
    ),
    Refusal(
        "individual_importance",
        lambda s: s.case.population not in (*MIXTURES, "individual"),
        "the same tastes",
    ),
    Refusal(
        "llr_pvalue",
        lambda s: (
            s.case.has("offset")
            or s.case.rule in ("nests", "scale", "own")
            or s.case.variant in ("mu", "inequality")
            or "nonlinear" in s.keywords
            or "bounds" in s.options
            or s.case.population in ("classes", "mixed")
        ),
        "not a regular special case",
    ),
]
