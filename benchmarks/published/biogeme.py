"""Biogeme's examples, on the Swissmetro data. Its errors are the robust ones."""

import runpy

import numpy as np

import statsmodels_choice as smc

from .registry import ROOT, example, few_draws, read

MODES = ["train", "sm", "car"]
BASE = "choice ~ time + cost | 1"
IDS = {"groups": "set", "alt": "alt", "avail": "av", "base": "sm"}
NAMES = {
    "asc_car": "ASC[car]",
    "asc_train": "ASC[train]",
    "b_cost": "cost",
    "b_time": "time",
}
SPREAD = NAMES | {"b_time_s": "sd.time"}
CROSSED = {"existing": ["train", "car"], "public": ["train", "sm"]}
CROSSED_NAMES = {
    "alpha_existing": "alpha[train, existing]",
    "existing_nest_parameter": lambda p: 1 / p["lambda[existing]"],
    "public_nest_parameter": lambda p: 1 / p["lambda[public]"],
}
BINARY = "choice ~ 0 | 1 | time + cost"
BINARY_NAMES = {"asc_car": "ASC[car]"} | {
    f"b_{x}_{mode}": f"{x}[{mode}]" for x in ("cost", "time") for mode in MODES
}
COMPONENTS = {mode: [mode] for mode in MODES}


def swissmetro():
    stems = ["time", "cost", "av", "headway"]
    wide = read("swissmetro_wide")
    return smc.wide_to_long(wide, stems, MODES, "choice", "_", fill={"headway": 0})


def build(model=smc.ConditionalLogit, formula=BASE, data=None, **options):
    data = swissmetro() if data is None else data
    return model.from_formula(formula, data, **IDS | options)


def mixed(distribution):
    return build(smc.MixedLogit, random={"time": distribution}).fit(cov_type="HC0")


def binary(**options):
    data = swissmetro().query("alt != 'sm' and av == 1")
    sets = data.groupby("set").choice
    data = data[(sets.transform("size") == 2) & (sets.transform("sum") == 1)]
    model = build(formula=BINARY, data=data, base="train", **options)
    return model.fit(cov_type="HC0")


@example("Logit", NAMES)
def biogeme_b01a():
    return build().fit(cov_type="HC0")


@example(
    "Sampling weights",
    NAMES,
    "Its sandwich has each weight once; ours, like Stata's, has its square.",
)
def biogeme_b02():
    data = swissmetro()
    data["weight"] = np.where(data.group == 2, 0.8890991, 1.2)
    return build(data=data, weights="weight").fit(cov_type="HC0")


@example(
    "A scale for each group",
    {
        "asc_car": lambda p: -p["ASC[car]"] / p["cost"],
        "asc_train": lambda p: -p["ASC[train]"] / p["cost"],
        "b_time": lambda p: -p["time"] / p["cost"],
        "scale_group3": lambda p: -p["cost"] * np.exp(p["scale[third]"]),
        "scale_not_group3": lambda p: -p["cost"],
    },
)
def biogeme_b03():
    data = swissmetro().eval("third = 1 * (group == 3)")
    return build(data=data, scale="third").fit(cov_type="HC0")


@example("Normal time", SPREAD, "Its draws are random; quadrature gives −5214.89.")
def biogeme_b05a():
    return mixed("normal")


@example(
    "Uniform time",
    NAMES | {"b_time_s": lambda p: 3**0.5 * p["sd.time"]},
    "It integrates numerically, and we simulate.",
)
def biogeme_b06c():
    return mixed("uniform")


@example(
    "Two classes, one blind to time",
    NAMES
    | {
        "b_time": "class2:time",
        "prob_class1": lambda p: 1 / (1 + np.exp(-p["membership1:Intercept"])),
    },
)
def biogeme_b07():
    model = build(smc.LatentClassMNL, shared=["cost", "ASC[car]", "ASC[train]"])
    return model.fit(fixed={"class1:time": 0}, cov_type="HC0")


@example("Box–Cox time", NAMES | {"b_time": "b_time", "boxcox_parameter": "power"})
def biogeme_b08():
    model = build(
        formula="choice ~ cost | 1",
        nonlinear="b_time * boxcox(time, power)",
        parameters={"b_time": 0, "power": 1},
    )
    return model.fit(cov_type="HC0")


@example("Nests", NAMES | {"nest_parameter": lambda p: 1 / p["lambda[existing]"]})
def biogeme_b09():
    model = build(smc.NestedLogit, nests={"existing": ["train", "car"]})
    return model.fit(cov_type="HC0")


@example(
    "Cross-nests, with bounds",
    NAMES
    | CROSSED_NAMES
    | {
        "b_headway_swissmetro": "headway_sm",
        "b_headway_train": "headway_train",
        "b_time_car": "time[car]",
        "b_time_swissmetro": "time[sm]",
        "b_time_train": "time[train]",
        "ga_swissmetro": "ga_sm",
        "ga_train": "ga_train",
    },
)
def biogeme_b11a():
    data = swissmetro()
    for mode in ("train", "sm"):
        data[f"headway_{mode}"] = data.headway * (data.alt == mode)
        data[f"ga_{mode}"] = data.ga * (data.alt == mode)
    terms = "cost + headway_train + headway_sm + ga_train + ga_sm"
    formula = f"choice ~ {terms} | 1 | time"
    bounds = {f"lambda[{nest}]": (0.2, 1) for nest in CROSSED}
    model = build(smc.NestedLogit, formula, data, nests=CROSSED)
    return model.fit(bounds=bounds, cov_type="HC0")


@example("Cross-nests", NAMES | CROSSED_NAMES)
def biogeme_b11c():
    return build(smc.NestedLogit, nests=CROSSED).fit(cov_type="HC0")


@example(
    "Panel with error components",
    SPREAD
    | {f"asc_{mode}_s": f"sd.{mode}" for mode in MODES}
    # The source estimates all three constants, of which only differences count.
    | dict.fromkeys(["asc_car", "asc_train", "asc_sm"]),
    "Its 5,000 draws stop where one component is zero; ours is a higher optimum.",
)
def biogeme_b12():
    model = build(smc.MixedLogit, panel="id", random=["time"], components=COMPONENTS)
    return model.fit(cov_type="HC0")


@example(
    "Two classes of that model",
    {
        "asc_car_class0": "class1:ASC[car]",
        "asc_train_class0": "class1:ASC[train]",
        "b_cost_class0": "class1:cost",
        "asc_car_class1": "class2:ASC[car]",
        "asc_train_class1": "class2:ASC[train]",
        "b_cost_class1": "class2:cost",
        "b_time_class1": "class2:time",
        "b_time_s_class1": "class2:sd.time",
        "score_class_0": "membership1:Intercept",
    }
    | {f"asc_{m}_s_class{s}": f"class{s + 1}:sd.{m}" for m in MODES for s in (0, 1)},
    "Its figure has the noise of 5,000 draws: its estimates integrate to −3527.1.",
)
def biogeme_b15a():
    model = build(
        smc.LatentClassMNL, panel="id", random=["time"], components=COMPONENTS
    )
    fixed = {"class1:time": 0, "class1:sd.time": 0}
    return model.fit(fixed=fixed, n_draws=1024, cov_type="HC0")


@example("Lognormal time", SPREAD, few_draws(10_000))
def biogeme_b17a():
    return mixed("negative lognormal")


@example("Binary logit", BINARY_NAMES)
def biogeme_b23a():
    return binary()


@example("Binary probit, by the rule in `examples/`", BINARY_NAMES)
def biogeme_b23b():
    script = runpy.run_path(str(ROOT / "examples" / "binary_probit.py"))
    return binary(rule=script["BinaryProbit"]())


@example(
    "Triangular time",
    NAMES | {"b_time_s": lambda p: 6**0.5 * p["sd.time"]},
    "Its draws are random; quadrature gives −5214.19.",
)
def biogeme_b25():
    return mixed("triangular")
