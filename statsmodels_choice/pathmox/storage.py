"""The saved form of a tree: its data and its splits. Loading refits the nodes.

A pickle names only `restore`, whose address must never change.
"""

from dataclasses import asdict
from importlib import import_module
from typing import Any

import numpy as np
from statsmodels.genmod import families

from .._messages import silenced
from ..data.formula.design import Design
from ..data.formula.terms import split_outside
from ..data.plain import pack_frame, unpack_frame
from ..models.storage import check_format, pack_model, unpack_model
from .choice import ChoiceNodes
from .glm import GLMNodes
from .glm_data import GLMData
from .node import grow
from .search import Candidate, Settings
from .significance import Test
from .variables import Split

FORMAT = 2


def _pack_family(family: Any) -> Any:
    """Name one of statsmodels' own families; any other is pickled as it is."""
    link = family.link
    kinds = type(family).__name__, type(link).__name__
    if (getattr(families, kinds[0], None), getattr(families.links, kinds[1], None)) != (
        type(family),
        type(link),
    ) or kinds[1] == "CDFLink":
        return family
    own = {"Power": ("power",), "NegativeBinomial": ("alpha",)}.get(kinds[1], ())
    options = {
        name: getattr(family, name)
        for name in ("alpha", "var_power", "eql")
        if name in vars(family)
    }
    return {
        "kinds": kinds,
        "options": options,
        "link": {n: getattr(link, n) for n in own},
    }


def _unpack_family(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    link = getattr(families.links, state["kinds"][1])(**state["link"])
    return getattr(families, state["kinds"][0])(
        link, **state["options"], check_link=False
    )


def pack(tree: Any) -> dict[str, Any]:
    """Return a tree as plain data."""
    fitter, kinds = tree._fitter, tree.model.kinds
    settings = tree._settings._replace(n_jobs=None, progress=False)
    state = {"format": FORMAT, "kinds": kinds, "settings": settings._asdict()}
    if isinstance(fitter, ChoiceNodes):
        state["choice"] = pack_model(fitter.model, also=list(kinds))
    else:
        data, inputs = (
            fitter.data,
            [n for f in fitter.data.design.factors.values() for n in f.inputs],
        )
        frame = data.frame.loc[:, data.frame.columns.isin([*kinds, *inputs])]
        state["glm"] = {
            **vars(data),
            "frame": pack_frame(frame),
            "design": data.design.pack(),
        }
        state["family"], state["scale"] = _pack_family(fitter.family), fitter.scale
    state["nodes"] = {
        k: (
            node._candidates
            and [asdict(c) | {"test": tuple(c.test)} for c in node._candidates],
            node.stop,
        )
        for k, node in tree.nodes.items()
    }
    return state


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a tree saved by this or any earlier release."""
    check_format(state["format"], FORMAT)
    api = import_module(".model", __package__)  # It imports this module.
    if "choice" in state:
        fitter: Any = ChoiceNodes(unpack_model(state["choice"]))
    else:
        saved = state["glm"]
        parts = {
            "frame": unpack_frame(saved["frame"]),
            "design": Design.unpack(saved["design"]),
        }
        if state["format"] == 1 and len(split_outside(saved["response"], "+")) == 2:
            parts["trials"] = saved["var"]  # It kept only their product with weights.
        fitter = GLMNodes(
            GLMData(**saved | parts), _unpack_family(state["family"]), state["scale"]
        )
    with silenced():  # The variables were checked when the tree was grown.
        model = api.Pathmox(fitter, state["kinds"], state["kinds"])
    settings = Settings(**state["settings"])
    known = {
        k: (
            found
            and [
                Candidate(
                    **c | {"split": Split(**c["split"]), "test": Test(*c["test"])}
                )
                for c in found
            ],
            stop,
        )
        for k, (found, stop) in state["nodes"].items()
    }
    nodes = grow(
        fitter, model._variables, settings, np.arange(len(fitter.sizes)), known
    )
    return api.PathmoxTree(model, settings, nodes)
