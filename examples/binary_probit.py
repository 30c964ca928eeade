"""A choice that is not a logit: the binary probit, as a rule with its own link."""

import numpy as np
import statsmodels.api as sm
from scipy import special, stats

import statsmodels_choice as smc


class ProbitLink(smc.Link):
    """The reference row is chosen with probability Φ(z), z = its utility's lead."""

    def lead(self, value, block):
        """Return z (..., 1, n), from the other row's utility less the reference's."""
        if value.shape[-2] != 1:
            raise ValueError("A binary probit needs two alternatives in every set.")
        return -value if block.offset is None else -(value + block.offset)

    def probabilities(self, value, params, block):
        """Return the probability of both rows, the reference first."""
        z = self.lead(value, block)
        return special.ndtr(np.concatenate([z, -z], axis=-2))

    def evaluate(self, utilities, params, block, order):
        """Return log Φ(z), and its derivatives through those of the utilities."""
        z = self.lead(utilities.value, block)
        loglike = special.log_ndtr(z)
        mills = np.exp(stats.norm.logpdf(z) - loglike)  # φ(z) / Φ(z)
        first = -mills  # The derivative by the other row's utility, which is -z.
        second = -mills * (mills + z)
        return utilities.chain_rule(loglike[..., 0, :], first, second[..., None, :])


class BinaryProbit(smc.Rule):
    """Linear utility, with a standard normal difference between the two errors."""

    title = "Binary Probit"
    link = ProbitLink()

    def utilities(self, params, block):
        """Return each row's utility."""
        return sum(b * x for b, x in zip(params, block.levels, strict=True))

    def gradient(self, params, block):
        """Return the derivative of utility by each coefficient: its column."""
        return list(block.levels)

    def curvature(self, params, block):
        """Return the second derivatives, of which there are none."""
        return {}

    def utility_signs(self):
        """Allow wtp(): a ratio of coefficients has its usual meaning."""
        return np.ones(len(self.setting.columns))


def train_or_car():
    """Return the travellers who took the train or the car, with those two modes."""
    data = sm.datasets.modechoice.load_pandas().data
    data["mode"] = data["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"})
    data = data[data["mode"].isin(["train", "car"])]
    return data[data.groupby("individual").choice.transform("sum") == 1]


def main():
    model = smc.ConditionalLogit.from_formula(
        "choice ~ gc | hinc",
        train_or_car(),
        groups="individual",
        alt="mode",
        rule=BinaryProbit(),
    )
    res = model.fit()
    print(res.summary())
    print(res.elasticities("gc"))


if __name__ == "__main__":
    main()
