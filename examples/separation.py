"""A subsample in which maximum likelihood fails and Firth's method does not."""

import warnings

import statsmodels.api as sm

import statsmodels_choice as smc

data = sm.datasets.modechoice.load_pandas().data
data["mode"] = data["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"})
parties = data[data.psize >= 4]  # None of these went by bus.
keywords = {"groups": "individual", "alt": "mode", "base": "car"}

plain = smc.ConditionalLogit.from_formula("choice ~ gc | 1", parties, **keywords)
print(smc.check_separation(plain))
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # The summary repeats the warning.
    print(plain.fit().summary())

firth = smc.ConditionalLogitFirth.from_formula("choice ~ gc | 1", parties, **keywords)
res = firth.fit()
print(res.summary())
print(smc.lr_test(firth.fit(fixed={"ASC[bus]": 0}), res, penalized=True))
