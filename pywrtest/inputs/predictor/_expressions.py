"""The arithmetic that formulas in Python and in R have in common, evaluated at other values.

Only the functions listed here are ever called. The caller checks the result against the model's
own columns, so a name that the user has redefined does no harm.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: np.minimum,  # of truth values, which are zeros and ones
    ast.BitOr: np.maximum,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_NUMPY_NAMES = "log2 log10 log1p exp expm1 sqrt cbrt abs square sin cos tan tanh arctan arcsinh"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    **dict.fromkeys(("maximum", "pmax"), lambda a, b: np.maximum(a, b)),
    **dict.fromkeys(("minimum", "pmin"), lambda a, b: np.minimum(a, b)),
    **dict.fromkeys(("where", "ifelse"), np.where),
    "I": lambda x: x,
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "power": operator.pow,
    "clip": lambda x, low, high: np.clip(x, low, high),
    "atan": np.arctan,
    "asinh": np.arcsinh,
}
# A name in backticks or in Q(), a string, or a plain name that is not called.
_TOKEN = re.compile(
    r"""`([^`]*)`|\bQ\((?:'([^']*)'|"([^"]*)")\)|'[^']*'|"[^"]*"|"""
    r"""(?<![\w.])((?:[^\W\d]|\.(?!\d))[\w.]*)(?![\w.(])"""
)


@dataclass(frozen=True, eq=False)
class Expression:
    """Parsed code, in which each variable is a placeholder that `names` translates."""

    node: ast.expr
    names: Mapping[str, str]

    @classmethod
    def parse(cls, code: str, variables: Collection[str], language: str) -> "Expression | None":
        """Return None if the code is not an expression that both languages would read alike."""
        names: dict[str, str] = {}

        def placeholder(token: re.Match[str]) -> str:
            name = next(filter(None, token.groups()), None)
            if name not in variables:
                return token[0]
            names[key := f"variable{len(names)}_"] = str(name)
            return key

        code = _TOKEN.sub(placeholder, code)
        if language == "R":
            code = code.replace("^", "**").replace("::", ".")
        try:
            return cls(ast.parse(code.strip(), mode="eval").body, names)
        except (SyntaxError, ValueError, RecursionError):
            return None

    @property
    def variables(self) -> set[str]:
        found = (node.id for node in ast.walk(self.node) if isinstance(node, ast.Name))
        return {self.names[name] for name in found if name in self.names}

    @property
    def function(self) -> str:
        """The name of the outermost function, or "" if the expression is not a call."""
        return _last_name(self.node.func) if isinstance(self.node, ast.Call) else ""

    @property
    def argument(self) -> "Expression | None":
        """The first argument of the outermost function."""
        if isinstance(self.node, ast.Call) and self.node.args:
            return Expression(self.node.args[0], self.names)
        return None

    def evaluate(self, values: Callable[[str], Any], compared: Callable[[str], Any]) -> Any:
        """Compute it from the `values` of the variables, or return None if that is not possible.

        A comparison such as x > 5 reads `compared` instead, so that a derivative meets no jump.
        """
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self._evaluate(self.node, values, compared), dtype=float)
        except (KeyError, TypeError, ValueError, ArithmeticError, RecursionError):
            return None

    def _evaluate(
        self, node: ast.expr, values: Callable[[str], Any], compared: Callable[[str], Any]
    ) -> Any:
        def of(part: ast.expr) -> Any:
            return self._evaluate(part, values, compared)

        if isinstance(node, ast.Constant):
            return node.value if isinstance(node.value, str) else np.float64(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Name) and node.id in self.names:
            return values(self.names[node.id])
        if _last_name(node) == "pi":
            return np.pi
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](of(node.left), of(node.right))
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](of(node.operand))
        if isinstance(node, ast.Compare):
            left, right = (
                self._evaluate(side, compared, compared) for side in (node.left, *node.comparators)
            )
            return 1.0 * _OPERATORS[type(node.ops[0])](left, right)
        if isinstance(node, ast.Call) and not node.keywords:
            return _FUNCTIONS[_last_name(node.func)](*map(of, node.args))
        raise TypeError("This is not plain arithmetic.")


def _last_name(node: ast.expr) -> str:
    """Return "log" for both log and np.log."""
    return str(getattr(node, "attr", getattr(node, "id", "")))
