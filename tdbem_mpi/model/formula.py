"""Formulas such as "1e-3 * sin(pi*x) * H(t - 1)": a parser, and an evaluator on NumPy arrays.

The parser turns the text into a `Program` in postfix order, which a stack machine evaluates.
Nothing is evaluated as Python, and all arithmetic is in floating point, so no formula can hang.

A switch is a factor that turns a term on and off: H(...), where(...) or a comparison. Where it is
zero the product is zero, even if the other factor is undefined, as in H(t - 1) * sqrt(t - 1).
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from tdbem_mpi.runtime.messages import brief, suggest

MAX_LENGTH = 10_000  # characters of a formula; longer data belong in a time series
MAX_NESTING = 50  # keeps the parser well within the recursion limit of Python
VARIABLES = ("x", "y", "z", "t", "nx", "ny", "nz")  # position, time and outward normal

Operation = tuple[Callable[..., Any], int]  # a function and its number of arguments
Program = tuple[float | str | Operation, ...]  # numbers, variables and operations, in postfix order


class FormulaError(ValueError):
    """The text is not a formula. The message gives the cause and the remedy."""


def in_dimension(variables: Sequence[str], dimension: int) -> tuple[str, ...]:
    """Return those of the `variables` that exist in this dimension: 2D has no z and no nz."""
    return tuple(name for name in variables if dimension == 3 or name not in ("z", "nz"))


def unit_step(a: Any) -> Any:
    """The Heaviside function H(a), with H(0) = 1."""
    return np.heaviside(a, 1.0)


def choose(condition: Any, a: Any, b: Any) -> Any:
    """The function where(condition, a, b). It is NaN where the condition is NaN."""
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def defined_or(a: Any, b: Any) -> Any:
    """Return `a` where it is finite, and `b` elsewhere."""
    return np.where(np.isfinite(a), a, b)


def truth(test: Callable[..., Any], a: Any, b: Any) -> Any:
    """Return the comparison `test(a, b)` as 1 or 0, or NaN where an operand is NaN."""
    return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def switched(operator: Callable[..., Any], left: bool, right: bool, a: Any, b: Any) -> Any:
    """Return the product or quotient `operator(a, b)`, but 0 wherever a switch is 0.

    A switch is a factor with H(...), where(...) or a comparison; its 0 overrides a NaN or an
    infinity in the other operand. `left` and `right` tell whether `a` and `b` are switches.
    """
    return np.where((left and a == 0) | (right and b == 0), 0.0, operator(a, b))


def both(a: Any, b: Any) -> Any:
    """The operator `and`: 0 where either operand is 0, even if the other is NaN; else 1."""
    return switched(np.multiply, True, True, np.abs(np.sign(a)), np.abs(np.sign(b)))


def either(a: Any, b: Any) -> Any:
    """The operator `or`: 1 where either operand is nonzero, even if the other is NaN; else 0."""
    return 1 - both(negation(a), negation(b))


def negation(a: Any) -> Any:
    """The operator `not`: 1 where `a` is 0, and else 0."""
    return truth(np.equal, a, 0.0)


_UNARY = "sin cos tan sinh cosh tanh exp log log10 log2 sqrt abs sign floor ceil"
_INVERSE = "sin cos tan sinh cosh tanh"
_FUNCTIONS: dict[str, Operation] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{p + name: (getattr(np, "arc" + name), 1) for name in _INVERSE.split() for p in ("a", "arc")},
    "ln": (np.log, 1),
    "h": (unit_step, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "pow": (np.power, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (choose, 3),
}
_CONSTANTS = {"pi": np.pi, "e": np.e}
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
# Precedences of `not`, of comparisons and of a leading sign, on the scale of `_BINARY`.
_NOT = 3
_COMPARE = 4
_SIGN = 7
_BINARY: dict[str, tuple[int, Callable[..., Any]]] = {  # precedence and function
    "or": (1, either),
    "and": (2, both),
    "+": (5, np.add),
    "-": (5, np.subtract),
    "*": (6, np.multiply),
    "/": (6, np.divide),
    "%": (6, np.mod),
    "**": (8, np.power),
}
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|[a-z_]\w*|\*\*|[<>=!]=|\S")
_NUMBER = re.compile(r"\.?[0-9]")
# Symbols that come with formulas pasted from documents.
_TYPOGRAPHY = str.maketrans(
    {
        "^": "**",
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{MIDDLE DOT}": "*",
        "\N{GREEK SMALL LETTER PI}": " pi ",
        "\N{LESS-THAN OR EQUAL TO}": "<=",
        "\N{GREATER-THAN OR EQUAL TO}": ">=",
    }
)
_ADVICE = {  # for an unexpected token
    ",": "Write decimals with a point.",
    "=": "Compare with '==', and leave out any 'f ='.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(...).",
    ")": "Check the parentheses.",
    "": "Check the operators and parentheses.",
}


class _Parser:
    """A precedence-climbing parser, which appends postfix code to `code`.

    `tokens` is a stack with the next token last, and "" for the end of the text. The methods that
    parse a subexpression take its nesting `depth`, and return whether it contains a switch:
    H(...), where(...) or a comparison.
    """

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        self.tokens = ["", *reversed(_TOKEN.findall(text.lower().translate(_TYPOGRAPHY)))]
        self.variables = variables
        self.code: list[float | str | Operation] = []

    def unexpected(self, token: str) -> NoReturn:
        """Refuse a token that cannot stand at this place, with advice on the likely mistake."""
        operand = token[:1].isalnum() or token == "("
        usual = "Write '*' for a product." if operand else "Check the operators."
        found = f"{brief(token)} is not expected there" if token else "it ends too early"
        raise FormulaError(f"{found}. {_ADVICE.get(token, usual)}")

    def expect(self, token: str) -> None:
        """Consume the next token, which must be `token`."""
        if self.tokens[-1] != token:
            self.unexpected(self.tokens[-1])
        self.tokens.pop()

    def emit(self, function: Callable[..., Any], count: int) -> None:
        """Append an operation on the last `count` operands, or its value if all are numbers."""
        operands = self.code[-count:]
        if all(isinstance(operand, float) for operand in operands):
            self.code[-count:] = [float(function(*operands))]
        else:
            self.code.append((function, count))

    def expression(self, lowest: int, depth: int) -> bool:
        """Parse operands and binary operators, until one has a precedence below `lowest`."""
        if depth > MAX_NESTING:
            raise FormulaError(f"it is nested more than {MAX_NESTING} deep. Simplify it.")
        switch = self.operand(depth)
        while True:
            token = self.tokens[-1]
            if token in _COMPARISONS and lowest <= _COMPARE:
                self.comparison(depth)
                switch = True
                continue
            if token not in _BINARY or _BINARY[token][0] < lowest:
                return switch
            precedence, function = _BINARY[self.tokens.pop()]
            right = self.expression(_SIGN if token == "**" else precedence + 1, depth + 1)
            switches = (switch, right and token == "*")  # a divisor of 0 switches nothing off
            if token in ("*", "/") and any(switches):
                function = partial(switched, function, *switches)
            self.emit(function, 2)
            switch = switch or right

    def comparison(self, depth: int) -> None:
        """Parse a chain of comparisons, whose first operand has been parsed already.

        `a < b <= c` means `a < b and b <= c`, so the code of b is emitted twice.
        """
        shared: list[float | str | Operation] = []
        while self.tokens[-1] in _COMPARISONS:
            test = _COMPARISONS[self.tokens.pop()]
            self.code += shared
            start = len(self.code)
            chained = bool(shared)
            self.expression(_COMPARE + 1, depth + 1)
            shared = self.code[start:]
            self.emit(partial(truth, test), 2)
            if chained:
                self.emit(both, 2)
            if len(self.code) > 2 * MAX_LENGTH:
                raise FormulaError("its chained comparisons are nested too deeply. Simplify it.")

    def operand(self, depth: int) -> bool:
        """Parse a number, a name, a call, an expression in parentheses or a unary operation."""
        token = self.tokens.pop()
        if token in ("+", "-", "not"):
            switch = self.expression(_NOT if token == "not" else _SIGN, depth + 1)
            if token != "+":
                self.emit(np.negative if token == "-" else negation, 1)
            return switch or token == "not"
        if token == "(":
            switch = self.expression(0, depth + 1)
            self.expect(")")
            return switch
        if token in _FUNCTIONS and self.tokens[-1] == "(":
            return self.call(token, depth)
        if _NUMBER.match(token):
            self.code.append(float(token))
        elif token in _CONSTANTS:
            self.code.append(_CONSTANTS[token])
        elif token in self.variables:
            self.code.append(token)
        else:
            self.unknown(token)
        return False

    def unknown(self, token: str) -> NoReturn:
        """Refuse a token that is no valid operand, and say what may have been meant."""
        if token in ("z", "nz") and token.replace("z", "y") in self.variables:
            raise FormulaError(
                f"unknown name '{token}': the geometry is two-dimensional. "
                f"Use only {', '.join(self.variables)} here."
            )
        if token in VARIABLES:
            allowed = f"only {', '.join(self.variables)}" if self.variables else "no variable"
            raise FormulaError(f"it depends on {token}. Use {allowed} here.")
        if token in _FUNCTIONS:
            raise FormulaError(f"'{token}' is a function. Write {token}(...).")
        if not token.isidentifier():
            self.unexpected(token)
        if self.tokens[-1] == "(":
            names = ("H" if name == "h" else name for name in reversed(_FUNCTIONS))
            raise FormulaError(f"unknown function {brief(token)}. {suggest(token, names)}")
        advice = suggest(token, [*self.variables, *_CONSTANTS])
        raise FormulaError(f"unknown name {brief(token)}. {advice}")

    def call(self, name: str, depth: int) -> bool:
        """Parse the arguments of the function `name`. min and max take two or more."""
        function, wanted = _FUNCTIONS[name]
        variadic = name in ("min", "max")
        switch = name in ("h", "where")
        count = 0
        while count == 0 or self.tokens[-1] == ",":
            self.tokens.pop()
            switch |= self.expression(0, depth + 1)
            count += 1
            if variadic and count > 1:
                self.emit(function, 2)
        self.expect(")")
        if count < wanted or (count > wanted and not variadic):
            number = f"{wanted} or more" if variadic else str(wanted)
            noun = "argument" if wanted == 1 else "arguments"
            raise FormulaError(
                f"{name} takes {number} {noun}, not {count}. Separate arguments with commas, and"
                " write decimals with a point."
            )
        if not variadic:
            self.emit(function, wanted)
        return switch


def parse(text: str, variables: Sequence[str] = VARIABLES) -> Program:
    """Compile a formula in the given `variables` to a postfix program, or raise FormulaError.

    A formula without variables becomes a program of one number.
    """
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"it has more than {MAX_LENGTH} characters. Use a time series instead.")
    parser = _Parser(text, variables)
    with np.errstate(all="ignore"):
        parser.expression(0, 0)
    parser.expect("")
    return tuple(parser.code)


def evaluate(program: Program, values: Mapping[str, Any]) -> Any:
    """Evaluate a postfix program for the `values` of its variables, which may be arrays.

    The result has the broadcast shape of only those variables that the formula uses.
    """
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for item in program:
            if isinstance(item, tuple):
                function, count = item
                arguments = stack[-count:]
                if function is np.power and isinstance(arguments[1], float) and arguments[1] == 2:
                    function = np.square  # many times quicker than np.power
                    arguments = arguments[:1]
                stack[-count:] = [function(*arguments)]
            elif isinstance(item, str):
                stack.append(np.asarray(values[item], float))
            else:
                stack.append(item)
    return stack[0]
