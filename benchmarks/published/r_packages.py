"""The examples of the R packages mlogit, logitr and gmnl."""

import statsmodels_choice as smc

from .registry import example, few_draws, read

IDS = {"groups": "set", "alt": "alt"}
TARIFF = ["pf", "cl", "loc", "wk", "tod", "seas"]
TARIFF_FORMULA = "choice ~ " + " + ".join(TARIFF)
BRANDS = {name: f"brand[T.{name}]" for name in ("hiland", "weight", "yoplait")}
# logitr prints some standard deviations with a minus sign, which means nothing.
YOGURT = BRANDS | {f"sd_{name}": f"sd.{ours}" for name, ours in BRANDS.items()}
YOGURT |= {"sd_feat": "sd.feat", "sd_hiland": lambda p: -p["sd.brand[T.hiland]"]}
FEW_FOR_YOGURT = "The source has 50 draws, and its estimates integrate to −1250.97."


def canada():
    data = read("mode_canada_four")
    took_bus = data.query("alt == 'bus' and choice == 1").case
    data = data[(data.alt != "bus") & ~data.case.isin(took_bus)]
    return data.eval("time = ivt + ovt").rename(columns={"case": "set"})


def electricity(n_sets=None):
    wide = read("electricity")[:n_sets]
    return smc.wide_to_long(wide, TARIFF, [1, 2, 3, 4], "choice")


def tariffs(model=smc.MixedLogit, n_sets=None, **options):
    data = electricity(n_sets)
    return model.from_formula(TARIFF_FORMULA, data, panel="id", **IDS | options)


def travel(model, formula, **options):
    data = read("travel_mode")
    data["incair"] = data.hinc * (data["mode"] == "air")
    return model.from_formula(formula, data, groups="individual", alt="mode", **options)


def yogurt(**options):
    return smc.MixedLogit.from_formula(
        "choice ~ price + feat + brand",
        read("yogurt"),
        groups="obsID",
        panel="id",
        random=["feat", "brand"],
        **options,
    ).fit()


@example("Logit")
def mlogit_heating():
    systems = ["gc", "gr", "ec", "er", "hp"]
    data = smc.wide_to_long(read("heating"), ["ic", "oc"], systems, "depvar", ".")
    formula = "depvar ~ ic + oc | 1"
    return smc.ConditionalLogit.from_formula(formula, data, base="hp", **IDS).fit()


@example("Nests with one λ")
def mlogit_cooling():
    nests = {"cooling": ["gcc", "ecc", "erc", "hpc"], "other": ["gc", "ec", "er"]}
    systems = [*nests["cooling"], *nests["other"]]
    wide = read("heating_cooling_wide")
    data = smc.wide_to_long(wide, ["ich", "och"], systems, "depvar", ".")
    data["cool"] = 1 * data.alt.isin(nests["cooling"])
    data[["icca", "occa"]] = data[["icca", "occa"]].mul(data.cool, axis=0)
    data["inc_cool"] = data.income * data.cool
    data["inc_room"] = data.income * data.alt.isin(["erc", "er"])
    formula = "depvar ~ ich + och + icca + occa + inc_room + inc_cool + cool"
    return smc.NestedLogit.from_formula(
        formula, data, nests=nests, common_lambda=True, **IDS
    ).fit(cov_type="opg")


@example("Logit in three parts")
def mlogit_canada():
    formula = "choice ~ cost + freq | income | time"
    return smc.ConditionalLogit.from_formula(formula, canada(), base="car", **IDS).fit()


@example("Paired combinatorial logit")
def mlogit_pcl():
    nests = {"ct": ["car", "train"], "ca": ["car", "air"], "ta": ["train", "air"]}
    model = smc.NestedLogit.from_formula(
        "choice ~ freq + cost + ivt + ovt | 1", canada(), nests=nests, base="car", **IDS
    )
    halves = ["alpha[car, ct]", "alpha[train, ct]", "alpha[air, ca]"]
    fixed = {"lambda[ta]": 1} | dict.fromkeys(halves, 0.5)
    return model.fit(fixed=fixed, cov_type="opg")


@example("Rankings")
def mlogit_game():
    return smc.ConditionalLogit.from_formula(
        "ch ~ own | hours + age",
        read("game"),
        groups="chid",
        alt="platform",
        base="PC",
        response="rank",
    ).fit()


@example("Five normal tastes", why=few_draws(100))
def mlogit_electricity_normal():
    return tariffs(random=TARIFF[1:]).fit(cov_type="opg")


@example(
    "Normal, uniform and lognormal tastes",
    {"halfwidth.wk": lambda p: 3**0.5 * p["sd.wk"]},
    "The same.",
)
def mlogit_electricity_lognormal():
    random = {"cl": "n", "loc": "n", "wk": "u", "tod": "-ln", "seas": "-ln"}
    return tariffs(random=random).fit(cov_type="opg")


@example(
    "The same, correlated",
    why="The same; and a uniform taste cannot be correlated here, so ours is normal.",
)
def mlogit_electricity_correlated():
    random = {"cl": "n", "loc": "n", "wk": "n", "tod": "-ln", "seas": "-ln"}
    return tariffs(random=random, correlated=True).fit()


@example("Logit")
def greene_logit():
    formula = "choice ~ gc + ttme + incair | 1"
    return travel(smc.ConditionalLogit, formula, base="car").fit()


@example("Four normal tastes", YOGURT, FEW_FOR_YOGURT)
def logitr_mixed():
    return yogurt()


@example(
    "The same in WTP space", YOGURT | {"scale": lambda p: -p["price"]}, "The same."
)
def logitr_wtp_space():
    return yogurt(wtp_space="price")


@example("The same, correlated", BRANDS, few_draws(50))
def logitr_correlated():
    return yogurt(correlated=True)


@example(
    "Weighted logit in WTP space",
    {"scale": lambda p: -p["price"]}
    | {
        f"wtp {x}": lambda p, x=x: -p[x] / p["price"]
        for x in ("hev", "bev75", "american", "opCost", "accelTime")
    },
)
def logitr_weighted():
    data = read("cars_us")
    terms = data.columns.drop(["id", "obsnum", "choice", "weights"])
    return smc.ConditionalLogit.from_formula(
        "choice ~ " + " + ".join(terms), data, groups="obsnum", weights="weights"
    ).fit()


@example(
    "A random scale (S-MNL)",
    {mode: f"ASC[{mode}]" for mode in ("train", "bus", "car")}
    | {x: f"b_{x}" for x in ("ttme", "invc", "invt", "gc")},
    few_draws(100),
)
def gmnl_smnl():
    terms = ["ttme", "invc", "invt", "gc"]
    utility = " + ".join(f"b_{x} * {x}" for x in terms)
    return travel(
        smc.MixedLogit,
        "choice ~ 0 | 1",
        base="air",
        nonlinear=f"exp(tau * e - tau**2 / 2) * ({utility})",
        parameters={f"b_{x}": 0 for x in terms} | {"tau": 0.5, "e": 0},
        random=["e"],
    ).fit(fixed={"e": 0, "sd.e": 1})


@example("Means shifted by covariates", why=few_draws(30))
def gmnl_covariates():
    return travel(
        smc.MixedLogit,
        "choice ~ ttme + invc + invt + gc | 1",
        base="air",
        random={"invt": "triangular", "ttme": "normal"},
        covariates="hinc + psize",
    ).fit(fixed={"ttme:psize": 0})


@example("Correlated tastes", why=few_draws(10))
def gmnl_correlated():
    return tariffs(n_sets=750, random=TARIFF[1:], correlated=True).fit()


@example(
    "G-MNL",
    {x: f"b_{x}" for x in TARIFF}
    | {f"sd.{x}": f"sd.eta_{x}" for x in TARIFF}
    | {f"asc{j}": f"ASC[{j}]" for j in (2, 3, 4)}
    | {f"sd.asc{j}": f"sd.ASC[{j}]" for j in (2, 3, 4)},
    few_draws(30),
)
def gmnl_gmnl():
    scale = "exp(tau * e - tau**2 / 2)"
    means = " + ".join(f"b_{x} * {x}" for x in TARIFF)
    deviations = " + ".join(f"eta_{x} * {x}" for x in TARIFF[1:])
    mean_zero = ["e", *(f"eta_{x}" for x in TARIFF[1:])]
    parameters = dict.fromkeys([*(f"b_{x}" for x in TARIFF), *mean_zero], 0)
    return smc.MixedLogit.from_formula(
        "choice ~ 0 | 1",
        electricity(750),
        panel="id",
        nonlinear=(
            f"{scale} * ({means}) + (gamma + (1 - gamma) * {scale}) * ({deviations})"
        ),
        parameters=parameters | {"tau": 0.3, "gamma": 0.5},
        random=[*mean_zero, "ASC[2]", "ASC[3]", "ASC[4]"],
        **IDS,
    ).fit(fixed=dict.fromkeys(mean_zero, 0) | {"sd.e": 1}, n_draws=256)


@example(
    "Two classes",
    dict.fromkeys(["class2", *(f"{s}:{x}" for s in (1, 2) for x in TARIFF)]),
    "The source stops at our second-best optimum.",
)
def gmnl_classes():
    return tariffs(smc.LatentClassMNL, 750).fit()
