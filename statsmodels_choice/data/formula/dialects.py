"""Advice for formulas that are written as in R or Stata."""

import re
from collections.abc import Mapping

from ...exceptions import ChoiceDataError

_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_CALL = re.compile(r"(?<![\w.])([A-Za-z][\w.]*)\s*\(\s*([\w.]+(?=\s*[,)]))?")
_ADVICE = {
    "strata": "Remove it, and name a choice model's sets with groups='{x}'.",
    "offset": "Remove it, and pass offset='{x}', a column that holds the offset.",
    "cluster": "Remove it, and fit with cov_type='cluster', "
    "cov_kwds={{'groups': '{x}'}}.",
    "frailty": "For tastes that vary by respondent use MixedLogit with panel='{x}'.",
    "weights": "Remove it, and pass weights='{x}'.",
    "factor as.factor as.character as_factor": "Write C({x}), or C({x}, levels=[...]).",
    "ordered as.ordered": "Write C({x}, Poly, levels=[...]) for R's contrasts.",
    "relevel fct_relevel": "Write C({x}, Treatment('the base level')).",
    "poly": "Write {x} + I({x} ** 2) and so on, or a spline such as bs({x}, df=4).",
    "ns rcs s pspline": "Write cr({x}, df=4, constraints='center').",
    "interaction": "Write C(a):C(b).",
    "as.numeric as.integer as.double": "Write I({x}.astype(float)).",
    "as.logical": "Write I({x} != 0).",
    "is.na": "Write I({x}.isna()).",
    "ifelse if_else": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "ln": "Write np.log({x}).",
    "cut": "Write C(pd.cut({x}, [...])), with the edges of the bins.",
    "c": "Write a list, as in [1, 2].",
    "cbind": "Write 'successes + failures ~ ...' for a binomial response, and a + b "
    "for terms.",
    "Surv": "The response is the column that marks the chosen row: 'choice ~ ...'.",
}
R_FUNCTIONS = {name: text for names, text in _ADVICE.items() for name in names.split()}
_OPERATORS = {
    r"%\s*in\s*%": "Write b / a for a nested in b, or I(a.isin([...])) for membership.",
    r"\)\s*\^": "Write (a + b) ** 2 for interactions, and I(x ** 2) for a power.",
    r"(^|[+-])\s*\.\s*($|[+^-])": "A formula has no '.'; list the columns.",
    r"\w\$\w": "Write a column's name alone, without data$.",
    r"`": "Write Q('a name') in place of backticks.",
}


def refuse_r_functions(expression: str, namespace: Mapping[str, object]) -> None:
    """Say what to write for a function of R that the user's program does not define."""
    bare = _QUOTED.sub("''", expression)
    if re.match(r"[01]\s*\|", bare):  # Python would take it for a bitwise or.
        raise ChoiceDataError(
            f"A formula has no random effects such as ({expression}). For random "
            "coefficients use MixedLogit with random= and panel=."
        )
    for name, argument in _CALL.findall(bare):
        if name in R_FUNCTIONS and not callable(namespace.get(name)):
            advice = R_FUNCTIONS[name].format(x=argument or "x")
            raise ChoiceDataError(
                f"In {expression!r}, {name}() is from R and is not defined here. "
                + advice
            )


def operator_advice(text: str) -> str:
    """Explain R's operators in a formula that could not be read; else return ''."""
    bare = _QUOTED.sub("''", text)
    return " ".join(tip for mark, tip in _OPERATORS.items() if re.search(mark, bare))
