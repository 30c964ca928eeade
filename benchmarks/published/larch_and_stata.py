"""larch's models of the MTC work trips, and two examples of Stata."""

import statsmodels_choice as smc

from .registry import example, read

IDS = {"groups": "casenum", "alt": "altnum"}
SIMPLE = "chose ~ tottime + totcost | hhinc"
FULL = (
    "chose ~ I(totcost / hhinc) + I(tottime * moto) + I(tottime * (1 - moto))"
    " + I(ovtt / dist * moto) | hhinc + vehbywrk + wkcbd + wkempden"
)
RESTRICTED = {
    "fixed": {"hhinc[2]": 0, "hhinc[3]": 0},
    "constraints": "vehbywrk[2] = vehbywrk[3]",
}
MODES = {"SR": 2, "SR2": 2, "SR3+": 3, "Transit": 4, "Bike": 5, "Walk": 6}
TREE_NAMES = {
    "costbyincome": "I(totcost / hhinc)",
    "motorized_ovtbydist": "I(ovtt / dist * moto)",
    "motorized_time": "I(tottime * moto)",
    "nonmotorized_time": "I(tottime * (1 - moto))",
    "mu_moto": "lambda[motor]",
    "mu_nonmoto": "lambda[nonmotor]",
    "mu_shared": "lambda[shared]",
}
TREE_NAMES |= {f"hhinc#{j}": f"hhinc[{j}]" for j in (4, 5, 6)}
TREE_NAMES |= {
    f"{x}_{mode}": f"{x}[{j}]"
    for x in ("ASC", "vehbywrk", "wkcbd", "wkempden")
    for mode, j in MODES.items()
}


def work_trips(formula, model=smc.ConditionalLogit, **options):
    data = read("mtc_work").eval("wkcbd = wkccbd + wknccbd")
    data["moto"] = 1 * (data.altnum <= 4)
    return model.from_formula(formula, data, **IDS | options)


@example("Logit")
def larch_mtc1():
    return work_trips(SIMPLE).fit()


@example("Logit with an equality", {"vehbywrk[sr2]": "vehbywrk[2]"})
def larch_mtc17():
    return work_trips(FULL).fit(**RESTRICTED)


@example("The same with nests")
def larch_mtc22():
    nests = {"motor": [1, 2, 3, 4], "nonmotor": [5, 6]}
    return work_trips(FULL, smc.NestedLogit, nests=nests).fit(**RESTRICTED)


@example("The same in three levels", TREE_NAMES)
def larch_mtc28():
    nests = {"motor": [1, 4, {"shared": [2, 3]}], "nonmotor": [5, 6]}
    return work_trips(FULL, smc.NestedLogit, nests=nests).fit(**RESTRICTED)


@example("Logit with an inequality")
def larch_mtc30():
    return work_trips(SIMPLE).fit(constraints="totcost <= 3 * tottime")


@example("Matched pairs")
def stata_clogit():
    data = read("lowbirth2")
    data["race"] = data.race.astype("category")
    data["race"] = data.race.cat.reorder_categories(["white", "black", "other"])
    formula = "low ~ lwt + smoke + ptd + ht + ui + C(race)"
    return smc.ConditionalLogit.from_formula(formula, data, groups="pairid").fit()


@example("Logit")
def stata_fishing():
    sites = ["beach", "pier", "boat", "charter"]
    data = smc.wide_to_long(read("fishing"), ["price", "catch"], sites, "mode", ".")
    return smc.ConditionalLogit.from_formula(
        "mode ~ price + catch | I(income / 1000)",
        data,
        groups="set",
        alt="alt",
        base="beach",
    ).fit()
