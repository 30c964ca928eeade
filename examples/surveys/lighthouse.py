"""A Lighthouse study of solar panels, from its two exports to its figures.

Usage: python lighthouse.py design.csv answers.csv

The study is public, in the GitHub repository bqf2008/SolarSurveyConjointAnalysis.
"""

import sys

import statsmodels_choice as smc
from statsmodels_choice import conjoint

files = sys.argv[1:3]
data = conjoint.join_answers(*files)
model = smc.ConditionalLogit.from_formula(
    conjoint.main_effects(data), data, groups="task", panel="respondent"
)
res = model.fit(cov_type="cluster")
print(res.summary())
res.plot_part_worths().savefig("solar_part_worths.png")
res.plot_importance().savefig("solar_importance.png")

# Everyone answered the fixed task, which the fit has not seen.
holdout = conjoint.join_answers(*files, tasks=["System_Fixed1"])
print("Observed:", holdout.groupby("alt").choice.mean().round(3).tolist())
first = holdout[holdout.respondent == holdout.respondent.iloc[0]]
products = first[first.opt_out == 0].set_index("alt")[data.attrs["attributes"]]
market = conjoint.simulate_market(res, products)
print(market)
market.plot().savefig("solar_market.png")
