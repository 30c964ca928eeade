"""A study of chocolate with a dual response, from its files to its figures.

Usage: python chocolate.py design.csv answers.csv

The study is public, in Displayr's R package flipChoice. Its levels are codes.
"""

import sys

import statsmodels_choice as smc
from statsmodels_choice import conjoint

data = conjoint.join_answers(*sys.argv[1:3], dual=True)
attributes = data.attrs["attributes"]
model = smc.LatentClassMNL.from_formula(
    conjoint.main_effects(data), data, groups="task", panel="respondent", n_classes=2
)
res = model.fit(cov_type="cluster")
print(res.summary())
res.plot_part_worths(center=True, names=attributes).savefig("chocolate_part_worths.png")
res.plot_importance().savefig("chocolate_importance.png")

# Three bars that differ only in their brand.
plain = dict.fromkeys(attributes, 1) | {"Price": 2}
bars = {f"Brand {code}": plain | {"Brand": code} for code in (1, 2, 3)}
print(conjoint.simulate_market(res, bars, by="class"))
demand = conjoint.simulate_market(res, bars, vary={"Price": [1, 2, 3, 4]})
demand.plot().savefig("chocolate_demand.png")
