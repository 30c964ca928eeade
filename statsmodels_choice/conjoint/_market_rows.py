"""Put the same products before everyone in the estimation data.

The estimation data show what each column that the model reads is:

- an *attribute* differs between the products of a set, and the user gives it;
- a *covariate* describes the respondent or the set, and keeps its values;
- a *dummy* has one value on all products, and others on the opt-out.

Sets with the same covariates and dummies are of one *profile*. A market has one choice
set for each profile, so a model without covariates needs a single set.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.model import ModelCore
from .._data import columns as col
from .._data.dataset import ChoiceData
from .._data.read import read_new
from .._data.sets import NothingLeftError
from .._effects.opt_out import offered_rows
from .._typing import Ints, Mask
from .._utils.messages import silenced
from ..exceptions import ChoiceDataError


class Columns:
    """The columns that a model reads, sorted by their part in a market.

    Attributes
    ----------
    shown : dict of Series
        Each column's values on the products of the estimation data.
    attributes, dummies : list
    covariates : dict of Series
        The value in each set.
    on_opt_out : dict
        The value of each attribute on an opt-out, which is mostly filler.
    dummies_on_opt_out : dict of Series
        The value on the opt-out of each set.
    alt, offset, marker : Hashable or None
        The columns of the alternatives, the offset and the opt-out, where they matter.
    """

    def __init__(self, model: ModelCore) -> None:
        data = model.data
        design = model.design
        keywords = model.spec.keywords
        self._spec = model.spec
        rules = model.population.rules
        self.alt = None
        if design.by_alternative or any(rule.needs_labels for rule in rules):
            self.alt = keywords.get("alt") or "alt"
        self.offset = keywords.get("offset")
        self.marker = design.opt_out.column if design.opt_out else None
        offered = offered_rows(data, design)
        self.has_opt_out = not offered.all()

        names = [name for f in design.factors.values() for name in f.inputs]
        names += [] if self.offset is None else [self.offset]
        values = {name: col.native(data.values(name, "the model")) for name in names}
        if self.alt is not None and self.alt not in values:
            values[self.alt] = pd.Series(data.alt_labels).iloc[np.asarray(data.alt)]
        if self.marker is not None and self.marker not in values:
            values[self.marker] = pd.Series(~offered)
        self.shown = {name: series[offered] for name, series in values.items()}

        self.attributes: list[Hashable] = []
        self.dummies: list[Hashable] = []
        self.covariates: dict[Hashable, pd.Series] = {}
        for name, series in values.items():
            codes = pd.factorize(series)[0] + 1
            varies = data.is_attribute(name) or data.sets.varying(codes).any()
            if name == self.alt or (varies and np.ptp(codes[offered]) > 0):
                self.attributes.append(name)
            elif varies:
                self.dummies.append(name)
            else:
                self.covariates[name] = series.iloc[data.sets.any_row()]

        self.on_opt_out: dict[Hashable, Hashable] = {}
        self.dummies_on_opt_out: dict[Hashable, pd.Series] = {}
        if self.has_opt_out:
            rows = _opt_out_of_sets(data, offered)
            typical = rows[0]
            if data.alt is not None:
                typical = rows[data.alt[rows] == np.bincount(data.alt[rows]).argmax()][
                    0
                ]
            self.on_opt_out = {n: values[n].iloc[typical] for n in self.attributes}
            self.dummies_on_opt_out = {n: values[n].iloc[rows] for n in self.dummies}
        self.n_sets = len(data.sets)

    def profiles(self, given: Mapping[Hashable, object]) -> Ints:
        """Return each set's profile; the covariates that are `given` do not count."""
        profile = np.zeros(self.n_sets, dtype=np.int64)
        for name, series in (self.covariates | self.dummies_on_opt_out).items():
            if name not in given:
                codes = pd.factorize(series)[0] + 1
                profile = pd.factorize(profile * (self.n_sets + 1) + codes)[0]
        return profile

    def market(
        self,
        products: pd.DataFrame,
        is_opt_out: Mask,
        given: Mapping[Hashable, object],
        sets: Ints,
    ) -> ChoiceData:
        """Read the products once for each of some sets, with that set's covariates."""
        n_products = len(products)
        product = np.tile(np.arange(n_products), len(sets))
        of_set = sets.repeat(n_products)
        on_opt_out = is_opt_out[product]
        columns = {}
        positions: Ints
        for name, shown in self.shown.items():
            if name in self.attributes:
                values = products[name].tolist()
                for row in np.flatnonzero(is_opt_out):
                    values[row] = self.on_opt_out[name]
                source = pd.Series(values)
                positions = product
            elif name in self.dummies:
                source = pd.concat([shown.iloc[:1], self.dummies_on_opt_out.get(name)])
                positions = np.where(on_opt_out, 1 + of_set, 0)
            elif name in given:
                source = pd.Series([given[name]])
                positions = np.zeros_like(product)
            else:
                source = self.covariates[name]
                positions = of_set
            dtype = shown.dtype
            if isinstance(dtype, pd.CategoricalDtype) and name in self.attributes:
                source = source.astype(dtype)
            columns[name] = source.iloc[positions].reset_index(drop=True)
        frame = pd.DataFrame(columns)
        keywords = {
            "groups": np.arange(len(sets)).repeat(n_products),
            "alt": self.alt,
            "offset": self.offset,
            "panel": None,
            "avail": None,
        }
        # Whatever was asked in the survey, everyone in a market makes one choice.
        spec = replace(self._spec, kind="choice", missing="drop")
        data = None
        with silenced(), contextlib.suppress(NothingLeftError):
            data = read_new(spec, frame, keywords)
        if data is None or len(data.rows) < len(frame):
            raise ChoiceDataError(
                "The formula is not defined for these products. Look for the logarithm "
                "or the root of a negative number."
            )
        return data


def _opt_out_of_sets(data: ChoiceData, offered: Mask) -> Ints:
    """Find an opt-out's row for each set: its own, its respondent's, or else any."""
    rows = np.flatnonzero(~offered)
    sets = data.sets.codes[rows]
    people = data.people.codes
    by_person = np.full(len(data.people), rows[0])
    by_person[people[sets]] = rows
    by_set = by_person[people]
    by_set[sets] = rows
    return by_set
