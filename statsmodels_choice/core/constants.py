"""The logit that has only a constant for each alternative."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from ..data.blocks.layout import Layout, lay_out
from ..data.dataset import ChoiceData
from ..data.formula.width import check_width
from ..estimation.plain_logit import pooled_logit
from ..estimation.sample import Sample
from .model import ModelCore


def _dummies(labels: list[Hashable], data: ChoiceData) -> Sample:
    codes = np.array(
        [labels.index(label) if label in labels else 0 for label in data.alt_labels]
    )
    exog = (np.arange(1, len(labels))[:, None] == codes[data.alt]).T.astype(float)
    plain = replace(data, exog=exog, offset=None, scales=None)
    blocks = lay_out(plain, Layout(linear=True), lambda block: block, labels)[0]
    return Sample(blocks, len(data.sets), np.empty((0, 0)))


def constants_only(model: ModelCore) -> float:
    """Return its greatest log-likelihood on a model's sets, answers and weights."""
    if not (labels := list(model.design.alternatives)):
        raise ValueError(
            "llconst needs labelled alternatives, so build the model with alt=. "
            "Without labels there are no constants, and llnull is the baseline."
        )
    check_width(len(labels) - 1, "The constants")
    sample = model.source.sample_from(partial(_dummies, labels))
    sample = replace(sample, root=np.eye(len(labels) - 1), unit=model.sample.unit)
    # The constant of an alternative that nobody chose diverges, but the value settles.
    return float(pooled_logit(sample, 60).value)
