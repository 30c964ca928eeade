"""Do travellers maximise utility or minimise regret? (Greene and Hensher's data)."""

import warnings

import pandas as pd
import statsmodels.api as sm

import statsmodels_choice as smc

data = sm.datasets.modechoice.load_pandas().data
data["mode"] = data["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"})
# invc: fare; invt: time in the vehicle; ttme: waiting time.
formula = "choice ~ invc + invt + ttme | 1"
keywords = {"groups": "individual", "alt": "mode", "base": "car"}
options = {
    "classic": {},
    "generalized": {},
    "mu": {},
    "pure": {"signs": {"invc": -1, "invt": -1, "ttme": -1}},
}

fits = {"logit": smc.ConditionalLogit.from_formula(formula, data, **keywords).fit()}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", smc.InferenceWarning)  # The summaries repeat them.
    for regret, more in options.items():
        model = smc.RRMLogit.from_formula(
            formula, data, regret=regret, **more, **keywords
        )
        fits[regret] = model.fit()

print(pd.DataFrame({name: [r.llf, r.bic] for name, r in fits.items()}, ["llf", "bic"]))
print(fits["generalized"].summary())
print(fits["mu"].summary())
print(fits["classic"].profundity())
