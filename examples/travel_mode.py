"""How 210 travellers chose among air, train, bus and car (Greene and Hensher)."""

import statsmodels.api as sm

import statsmodels_choice as smc

data = sm.datasets.modechoice.load_pandas().data
data["mode"] = data["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"})

# gc: generalised cost; ttme: waiting time; hinc: household income.
model = smc.ConditionalLogitFirth.from_formula(
    "choice ~ gc + ttme | hinc", data, groups="individual", alt="mode", base="car"
)
print(model.fit().summary())
