"""The saved form of a tree: its data and its splits. Loading refits the nodes.

A pickle names only `restore`, whose address must never change.
"""

from __future__ import annotations

import copyreg
from dataclasses import asdict
from typing import Any, cast

import numpy as np
from statsmodels.genmod import families

from .._base.model import LikelihoodChoiceModel
from .._base.storage import check_format, pack_model, unpack_model
from .._data.dataset import pack_frame, unpack_frame
from .._data.design import Design
from .._data.formula import split_outside
from .._utils.messages import silenced, warn
from ..exceptions import ChoiceDataWarning
from ._choice import ChoiceNodes
from ._glm import GLMNodes
from ._glm_data import GLMData
from ._glm_robust import with_covariance
from ._model import Pathmox, read_variables
from ._node_model import FitT, NodeModel, Test
from ._search import Candidate, Growth, Settings
from ._tree import PathmoxTree
from ._variables import Split

FORMAT = 3


def _pack_family(family: families.Family) -> families.Family | dict[str, object]:
    """Name one of statsmodels' own families; any other is pickled as it is."""
    link = family.link
    family_name = type(family).__name__
    link_name = type(link).__name__
    if (
        getattr(families, family_name, None) is not type(family)
        or getattr(families.links, link_name, None) is not type(link)
        or link_name == "CDFLink"  # It holds a distribution.
    ):
        return family
    link_options = {"Power": ("power",), "NegativeBinomial": ("alpha",)}
    options = {
        name: getattr(family, name)
        for name in ("alpha", "var_power", "eql")
        if name in vars(family)
    }
    return {
        "kinds": (family_name, link_name),
        "options": options,
        "link": {n: getattr(link, n) for n in link_options.get(link_name, ())},
    }


def _unpack_family(state: families.Family | dict[str, Any]) -> families.Family:
    if not isinstance(state, dict):
        return state
    link = getattr(families.links, state["kinds"][1])(**state["link"])
    return getattr(families, state["kinds"][0])(
        link, **state["options"], check_link=False
    )


def pack(growth: Growth[FitT]) -> dict[str, object]:
    """Return a tree as plain data."""
    fitter = growth.fitter
    kinds = {v.name: v.kind for v in growth.variables}
    settings = growth.settings._replace(n_jobs=None, progress=False)
    state: dict[str, object] = {
        "format": FORMAT,
        "kinds": kinds,
        "cov_type": fitter.cov_type,
        "settings": settings._asdict(),
    }
    if isinstance(fitter, ChoiceNodes):
        state["choice"] = pack_model(fitter.model, also=list(kinds))
    elif isinstance(fitter, GLMNodes):
        data = fitter.data
        inputs = [n for f in data.design.factors.values() for n in f.inputs]
        frame = data.frame.loc[:, data.frame.columns.isin([*kinds, *inputs])]
        converted = {"frame": pack_frame(frame), "design": data.design.pack()}
        state["glm"] = vars(data) | converted
        state["family"] = _pack_family(fitter.family)
        state["scale"] = fitter.scale
    state["nodes"] = {
        k: (
            None
            if node.candidates is None
            else [asdict(c) | {"test": tuple(c.test)} for c in node.candidates],
            node.stop,
        )
        for k, node in growth.branches.items()
    }
    return state


def _unpack_glm(state: dict[str, Any]) -> GLMNodes:
    """Rebuild the node model of a saved GLM tree."""
    saved = dict(state["glm"])
    saved["frame"] = unpack_frame(saved["frame"])
    saved["design"] = Design.unpack(saved["design"])
    if state["format"] == 1 and len(split_outside(saved["response"], "+")) == 2:
        # It kept only the product of trials and weights, so whole weights go unseen.
        saved["trials"] = saved["var"]
        counts = np.append(saved["var"], saved["var"] * saved["y"])
        if not np.allclose(counts, counts.round(), rtol=1e-12, atol=1e-9):
            warn(
                "This tree's counts are not whole numbers, so it seems to have had "
                "var_weights, which the release that saved it merged with the trials. "
                "Its nodes' log-likelihood and AIC are then unreliable; the splits and "
                "coefficients are right. Grow the tree again from the data.",
                ChoiceDataWarning,
            )
    nodes = GLMNodes(GLMData(**saved), _unpack_family(state["family"]), state["scale"])
    return with_covariance(nodes, state.get("cov_type"))


def _unpack_candidate(saved: dict[str, Any]) -> Candidate:
    converted = {"split": Split(**saved["split"]), "test": Test(*saved["test"])}
    return Candidate(**saved | converted)


def restore(state: dict[str, Any]) -> PathmoxTree:
    """Rebuild a tree saved by this or any earlier release."""
    check_format(state["format"], FORMAT)
    if "choice" in state:
        fitter: NodeModel[Any] = ChoiceNodes(
            cast("LikelihoodChoiceModel", unpack_model(state["choice"])),
            state.get("cov_type", "pooled"),  # The only one before format 3.
        )
    else:
        fitter = _unpack_glm(state)
    kinds = state["kinds"]
    settings = Settings(**state["settings"])
    with silenced():  # The variables were checked when the tree was grown.
        model = Pathmox(fitter, kinds, kinds)
        variables = read_variables(fitter, kinds, kinds)
    known = {
        k: (candidates and list(map(_unpack_candidate, candidates)), stop)
        for k, (candidates, stop) in state["nodes"].items()
    }
    return PathmoxTree(model, Growth(fitter, variables, settings, known=known))


# Registered from here, so that the tree need not import the module that rebuilds it.
copyreg.pickle(PathmoxTree, lambda tree: (restore, (pack(tree.__getstate__()),)))


restore.__module__ = "statsmodels_choice.pathmox.storage"  # Saved files name it.
