"""Apollo's examples, on its mode choice data and the Swiss route choices."""

import statsmodels_choice as smc

from .registry import example, few_draws, read

MODES = ["car", "bus", "air", "rail"]
IDS = {"groups": "set", "alt": "alt", "avail": "av", "base": "car"}
TERMS = "access + wifi + food"
NAMES = {f"asc_{mode}": f"ASC[{mode}]" for mode in MODES}
NAMES |= {f"b_tt_{mode}": f"time[{mode}]" for mode in MODES}
NAMES |= {f"b_{x}": x for x in ("access", "wifi", "food")}
ROUTE = ["tt", "tc", "hw", "ch"]


def modes():
    wide = read("apollo_mode")
    mean_income = wide.income.mean()
    wide = wide.query("SP == 1")
    wide = wide.assign(choice=wide.choice.map(dict(enumerate(MODES, 1))))
    stems = ["time", "cost", "av", "access", "service"]
    fill = {"access": 0, "service": 0}
    data = smc.wide_to_long(wide, stems, MODES, "choice", "_", fill=fill)
    data["wifi"] = 1 * (data.service == 2)
    data["food"] = 1 * (data.service == 3)
    data["relative_income"] = data.income / mean_income
    return data


def nested(nests):
    return smc.NestedLogit.from_formula(
        f"choice ~ {TERMS} + time:business | female | time",
        modes(),
        nests=nests,
        nonlinear="(b_cost + shift * business) * cost * relative_income ** elasticity",
        parameters={"b_cost": 0, "shift": 0, "elasticity": 0},
        **IDS,
    ).fit()


def routes(model, formula="choice ~ tt + tc + hw + ch + first", **options):
    data = smc.wide_to_long(read("swiss_route"), ROUTE, [1, 2], "choice")
    data["first"] = 1 * (data.alt == 1)
    return model.from_formula(formula, data, groups="set", panel="ID", **options)


@example("Logit")
def apollo_vignette():
    formula = "choice ~ cost | 1 | time"
    return smc.ConditionalLogit.from_formula(formula, modes(), **IDS).fit()


@example("Logit with service levels", NAMES | {"b_cost": "cost"})
def apollo_MNL_SP():
    formula = f"choice ~ cost + {TERMS} | 1 | time"
    return smc.ConditionalLogit.from_formula(formula, modes(), **IDS).fit()


@example("Nests, with an income elasticity", {"c": "b_cost", "c:business": "shift"})
def apollo_NL_two_levels():
    return nested({"pt": ["bus", "air", "rail"]})


@example(
    "The same in three levels",
    NAMES
    | {f"asc_{mode}_shift_female": f"female[{mode}]" for mode in MODES}
    | {
        "b_tt_shift_business": "time:business",
        "b_cost_shift_business": "shift",
        "cost_income_elast": "elasticity",
        "lambda_PT": "lambda[PT]",
        "lambda_fastPT": "lambda[fastPT]",
    },
)
def apollo_NL_three_levels():
    return nested({"PT": ["bus", {"fastPT": ["air", "rail"]}]})


@example("Four lognormal tastes", why=few_draws(500))
def apollo_MMNL():
    random = dict.fromkeys(ROUTE, "negative lognormal")
    return routes(smc.MixedLogit, "choice ~ tt + tc + hw + ch", random=random).fit()


@example(
    "Two classes",
    dict.fromkeys(["asc_1", "delta_1", *(f"{x}_{s}" for x in ROUTE for s in (1, 2))]),
    "The source stops at a lower optimum.",
)
def apollo_LC():
    return routes(smc.LatentClassMNL, shared=["first"]).fit()


def in_class(name, source):
    """Read a parameter of the source's class a or b; b minds cost more."""

    def value(p):
        a_is_first = p["class1:tc"] > p["class2:tc"]
        if name.startswith("membership"):
            return p[name] if a_is_first else -p[name]
        return p[f"class{1 if a_is_first == (source == 'a') else 2}:{name}"]

    return value


@example(
    "Two classes, with lognormal time",
    {"asc1": "first"}
    | {
        f"{theirs}_{s}": in_class(ours, s)
        for theirs, ours in {"mu": "tt", "sigma": "sd.tt"}.items()
        for s in "ab"
    }
    | {f"{x}_{s}": in_class(x, s) for x in ROUTE[1:] for s in "ab"}
    | {
        "delta_a": in_class("membership1:Intercept", "a"),
        "commute_a": in_class("membership1:commute", "a"),
        "car_a": in_class("membership1:car_availability", "a"),
    },
    "From its estimates. Our own search finds a higher optimum, −1481.4.",
)
def apollo_LC_MMNL():
    start = {"first": -0.03, "membership1:Intercept": -0.34}
    start |= {"membership1:commute": -0.11, "membership1:car_availability": 0.49}
    classes = {
        "class1": [-3.13, -0.084, -0.043, -0.70, 0.75],
        "class2": [-1.60, -0.818, -0.056, -2.95, 0.57],
    }
    for label, values in classes.items():
        names = [f"{label}:{x}" for x in [*ROUTE, "sd.tt"]]
        start |= dict(zip(names, values, strict=True))
    return routes(
        smc.LatentClassMNL,
        shared=["first"],
        membership="commute + car_availability",
        random={"tt": "negative lognormal"},
    ).fit(start_params=start)
