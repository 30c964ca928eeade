"""A rule of your own: utility in which one attribute has a Box-Cox curve."""

import numpy as np
import pandas as pd
from scipy import special

import statsmodels_choice as smc


class BoxCox(smc.Rule):
    """Utility is linear, except that x enters as (x^power - 1) / power."""

    title = "Box-Cox Logit"
    has_logsum = True

    def __init__(self, column):
        self.column = column

    def shapes(self):
        """Add the power, and have lr_tests() compare it with a straight line."""
        return [smc.Shape("power", start=1.0, lower=-3.0, upper=3.0, null=1.0)]

    def utilities(self, params, block):
        """Return each row's utility. The package takes the derivatives."""
        *coefficients, power = params
        columns = list(block.levels)
        at = self.setting.columns.index(self.column)
        columns[at] = special.boxcox(columns[at], power)
        return sum(b * x for b, x in zip(coefficients, columns, strict=True))


def main():
    # 400 people make 10 choices each. A third of them feel cost as its logarithm.
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(400, 10, 3), columns=["person", "task", "alt"])
    data["cost"], data["time"] = rng.uniform(0.5, 8, (2, len(data)))
    thrifty = data.person % 3 == 0
    data["utility"] = np.where(
        thrifty, -3 * np.log(data.cost) - 0.1 * data.time, -0.2 * data.cost - data.time
    )
    ids = {"groups": "task", "panel": "person"}
    data["choice"] = smc.simulate_choices("~ utility", data, [1], **ids)

    formula, rule = "choice ~ cost + time", BoxCox("cost")
    alone = smc.ConditionalLogit.from_formula(formula, data, rule=rule, **ids)
    print(alone.fit(cov_type="cluster").summary())
    classes = smc.LatentClassMNL.from_formula(
        formula, data, rules=["utility", rule], **ids
    ).fit(n_starts=8)
    print(classes.summary(), classes.lr_tests(), sep="\n")


if __name__ == "__main__":
    main()
