"""A Qualtrics conjoint experiment, from its export to its figures.

Usage: python qualtrics.py export.csv

Two such studies, of housing and of communities, are public in the R package projoint,
by Clayton, Horiuchi, Kaufman, King and Komisarchik.
"""

import sys

from statsmodels_choice import conjoint

data = conjoint.read_qualtrics(sys.argv[1])
attributes = data.attrs["attributes"]

# A task that was asked again shows how reliable the answers are.
picks = data[data.choice == 1].groupby(["respondent", "original_task"]).profile
print(f"Same choice twice: {(picks.nunique() == 1)[picks.size() > 1].mean():.0%}")

first_answers = data[data["repeat"] == 0]
effects = conjoint.amce(first_answers, attributes)
print(effects.summary())
effects.plot().savefig("amce.png")
conjoint.marginal_means(first_answers, attributes).plot().savefig("marginal_means.png")
