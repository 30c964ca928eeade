"""Answers to keywords that a function does not take."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Concatenate, ParamSpec, TypeVar, cast

from ._messages import listing, suggestion

P = ParamSpec("P")
Owner = TypeVar("Owner")
Options = TypeVar("Options")
Result = TypeVar("Result")
Public = TypeVar("Public", bound=Callable[..., object])

# Other packages' names for one of ours; each is offered where ours is taken.
_SYNONYMS = {
    "seed": ("random_state", "rng", "random_seed"),
    "alpha": ("level", "conf_level", "confidence"),
    "data": ("exog", "newdata", "df", "X"),
    "names": ("cols", "parm"),
    "groups": ("strata", "group", "chid", "obsID", "ids"),
    "panel": ("id", "panelID", "panels"),
    "weights": ("var_weights", "pweights", "sample_weight"),
    "base": ("reflevel", "base_alt"),
    "cov_type": ("vce", "vcov", "robust"),
    "cov_kwds": ("cluster", "clusters", "groups"),
    "maxiter": ("max_iter", "maxfun", "iterlim"),
    "n_iter": ("maxiter", "draws", "R"),
    "tol": ("gtol", "xtol", "ftol", "atol", "rtol", "pgtol", "factr", "tol_criterion"),
    "progress": ("disp", "verbose"),
    "disp": ("verbose", "callback", "retall"),
    "which": ("linear", "type"),
    "nrep": ("reps", "n_boot", "R"),
    "n_draws": ("R", "numDraws"),
    "missing": ("na_action", "NA_action"),
    "use_t": ("use_f",),
    "use_f": ("use_t",),
    "ax": ("axes",),
    "axes": ("ax",),
}
_ADVICE = {
    "cols": "Select rows of the result with .loc.",
    "drop_cols": "Leave those terms out of the formula.",
    "exposure": "Pass its logarithm as offset=.",
    "hasconst": "A constant cannot affect a choice, so none is looked for.",
    "skip_hessian": "The Hessian is always computed: it verifies the optimum.",
    "slim": "For the coefficients alone, print summary().tables[1].",
    "store": "The replicates are always kept, in .params.",
    "transform": "New data always go through the formula.",
    "use_t": "Pass it to the fit() of a likelihood model; its tests then follow it.",
    "warn_convergence": "Use the warnings module to filter ConvergenceWarning.",
}


def refuse_unknown(given: Iterable[str], known: Collection[str], caller: str) -> None:
    """Raise on the first keyword that is not known, and say what to use instead."""
    for key in given:
        if key in known:
            continue
        ours = [name for name in known if key in _SYNONYMS.get(name, ())]
        hint = f"Use {ours[0]}=." if ours else _ADVICE.get(key)
        if hint is None:
            hint = suggestion(key, known) if known else "It takes none."
            if hint.startswith("Did"):
                hint += f" It takes {listing(known, 20)}."
        raise TypeError(f"{caller} got an unexpected keyword {key!r}. {hint}")


def explains_keywords(public: Public) -> Public:
    """Make a function, or a class's public methods, use `refuse_unknown`."""
    if not isinstance(public, type):
        return cast(Public, _checked(public, public.__qualname__))
    for name, member in list(vars(public).items()):
        if name.startswith("_") and name != "__init__":
            continue
        caller = f"{public.__name__}.{name}".removesuffix(".__init__")
        if isinstance(member, classmethod | staticmethod):
            setattr(public, name, type(member)(_checked(member.__func__, caller)))
        elif inspect.isfunction(member):
            setattr(public, name, _checked(member, caller))
    return public


def _checked(function: Callable[P, Result], caller: str) -> Callable[P, Result]:
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return function
    known = [name for name in parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> Result:
        refuse_unknown(keywords, known, caller)
        return function(*args, **keywords)

    return checked


def takes(
    options: Callable[P, Options],
) -> Callable[
    [Callable[[Owner, Options], Result]], Callable[Concatenate[Owner, P], Result]
]:
    """Give a method the arguments of a dataclass, which it receives as one object."""
    fields = list(inspect.signature(options).parameters.values())

    def decorate(
        method: Callable[[Owner, Options], Result],
    ) -> Callable[Concatenate[Owner, P], Result]:
        @functools.wraps(method)
        def call(self: Owner, /, *args: P.args, **keywords: P.kwargs) -> Result:
            caller = f"{type(self).__name__}.{method.__name__}"
            refuse_unknown(keywords, [field.name for field in fields], caller)
            return method(self, options(*args, **keywords))

        own = inspect.signature(method)
        shown = own.replace(parameters=[own.parameters["self"], *fields])
        vars(call)["__signature__"] = shown
        return call

    return decorate
