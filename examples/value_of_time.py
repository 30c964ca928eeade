"""Tutorial: the value of travel time, by utility and by regret.

The data are Greene and Hensher's (1997), as shipped with statsmodels.
docs/tutorials/value_of_time.md explains each step.
"""

# %% The data
import matplotlib.pyplot as plt
import statsmodels.api as sm

import statsmodels_choice as smc

data = sm.datasets.modechoice.load_pandas().data
data["mode"] = data["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"})
data["cost"] = data.invc  # Dollars
data["travel"] = data.invt / 60  # Hours in the vehicle
data["wait"] = data.ttme / 60  # Hours at the terminal
print(data[["individual", "mode", "choice", "cost", "travel", "wait"]].head(4).round(2))

# %% Fit both models
formula = "choice ~ cost + travel + wait | 1"
ids = {"groups": "individual", "alt": "mode", "base": "car"}
utility = smc.ConditionalLogit.from_formula(formula, data, **ids).fit()
regret = smc.RRMLogit.from_formula(formula, data, **ids).fit()
table = smc.summary_col({"Utility": utility, "Regret": regret}, float_format="%.4f")
print(table)
print(f"Non-nested test: p <= {smc.nonnested_test(utility, regret).pvalue:.3f}")

# %% The value of time by utility
wtp = utility.wtp(cost="cost", method="fieller")
print(wtp.loc[["travel", "wait"]].round(1))


# %% The value of time by regret
def slope(column, step=0.001):
    """Find how fast the chosen mode's regret grows with one of its attributes."""
    worse = data.assign(**{column: data[column] + step * data.choice})
    change = regret.predict(worse, which="regret") - regret.predict(which="regret")
    return change[data.choice == 1] / step


trips = data[data.choice == 1].assign(value=slope("travel") / slope("cost"))
print(trips.groupby("mode").value.agg(["size", "min", "median", "max"]).round(1))

# %% The figure
figure, ax = plt.subplots(figsize=(6.4, 3), layout="constrained")
modes = ["air", "car", "train", "bus"]
for row, mode in enumerate(modes):
    values = trips.value[trips["mode"] == mode]
    (dots,) = ax.plot(values, [row] * len(values), "o", color="C0", alpha=0.3)
line = ax.axvline(-wtp.loc["travel", "wtp"], color="black", linestyle="--")
ax.legend([dots, line], ["Regret: one traveller", "Utility: everyone"], frameon=False)
ax.set_yticks(range(4), modes)
ax.set(xlabel="Value of an hour in the vehicle (dollars)", ylabel="Chosen mode")
ax.set(xlim=(0, None), ylim=(3.5, -0.5))
ax.spines[["top", "right"]].set_visible(False)
figure.savefig("value_of_time.png", dpi=120)
