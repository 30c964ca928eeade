"""Run the search for missing-value codes on a model's data, wherever they are."""

from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from ..data.dataset import ChoiceData
from ..data.formula.design import Design
from ..data.partitions.reading import Partitioned, read_again
from ..data.partitions.shuffle import computed, tasks
from ..data.reading.missing_codes import (
    Suspect,
    codes_in_model,
    looks_like_code,
    merged,
)
from ..estimation.sample import Sample


def _in_partition(
    read: Callable[[pd.DataFrame], object],
    design: Design,
    frame: pd.DataFrame,
    known: tuple[int, float],
) -> list[Suspect]:
    return codes_in_model(read_again(read, frame, known[1]), design)


def missing_codes(
    data: ChoiceData | Partitioned, sample: Sample, design: Design
) -> list[Suspect]:
    """Find the codes; partitions are read again only if a column ends in one."""
    if isinstance(data, ChoiceData):
        return codes_in_model(data, design)
    sizes = [*data.size]
    if len(design.trait_names) > 1:
        sizes += [*np.max([*sample.map(lambda c: abs(c.traits).max(axis=1), True)], 0)]
    if not any(map(looks_like_code, sizes)):
        return []
    find = partial(_in_partition, data.read, design)
    return merged(chain(*computed(tasks(find, data.frames(), data.live.values()))))
