"""python -m tests.peers.recordings.with_scipy

This is no peer's output. For classes with random tastes, and for nests within nests, we
write out the likelihood ourselves, without the package, and SciPy maximises it.
"""

import numpy as np
from scipy import optimize, special

from ..datasets import travel, two_classes
from . import write

data = two_classes()
price, dannon, chosen = (
    data[name].to_numpy().reshape(-1, 4, 1) for name in ("price", "dannon", "choice")
)
first_sets = np.unique(data.id.to_numpy()[::4], return_index=True)[1]
nodes, weights = special.roots_hermitenorm(60)


def class_loglike(b_price, b_dannon, sd_price):
    utility = (b_price + sd_price * nodes) * price
    utility += b_dannon * dannon
    by_set = (chosen * special.log_softmax(utility, axis=1)).sum(axis=1)
    by_household = np.add.reduceat(by_set, first_sets)
    return special.logsumexp(by_household, b=weights / weights.sum(), axis=1)


def loss(params):
    first = class_loglike(*params[:3]) + special.log_expit(params[6])
    second = class_loglike(*params[3:6]) + special.log_expit(-params[6])
    return -np.logaddexp(first, second).sum()


end = optimize.minimize(loss, [-0.2, 2, 0.3, -0.6, -1, 0.3, 0.7], jac="3-point")
shares = special.expit([end.x[6], -end.x[6]])
by_size = np.argsort(-shares)
params = end.x[:6].reshape(2, 3)[by_size].T
params[2] = abs(params[2])
fit = {"llf": -end.fun, "shares": list(shares[by_size]), "params": params.tolist()}

TERMS = ["cost", "wait", "air", "train", "bus"]
trips = travel()
columns = trips[TERMS].to_numpy().reshape(-1, 4, len(TERMS))
taken = trips.choice.to_numpy().reshape(-1, 4).T


def nested_loss(params):
    """The ground nest holds the car and a public nest of train and bus."""
    air, train, bus, car = (columns @ params[:-2]).T
    outer, inner = params[-2:]
    public = inner * np.logaddexp(train / inner, bus / inner)
    ground = outer * np.logaddexp(car / outer, public / outer)
    root = np.logaddexp(air, ground)
    log_public = (public - ground) / outer + ground - root
    log_probabilities = [
        air - root,
        (train - public) / inner + log_public,
        (bus - public) / inner + log_public,
        (car - ground) / outer + ground - root,
    ]
    return -(taken * log_probabilities).sum()


start = [-1.5, -4, 3, 3, 2, 0.6, 0.6]
end = optimize.minimize(nested_loss, start, jac="3-point", options={"gtol": 1e-7})
names = [*TERMS, "lambda[ground]", "lambda[public]"]
deep = {"llf": -end.fun, "params": dict(zip(names, end.x, strict=True))}
write(__file__, "scipy", {"mixed_classes": fit, "deep": deep})
