"""MATLAB's operators, functions and subscripts, on real 2-D arrays."""

from collections.abc import Callable

import numpy as np

from jaxcse.io.matpower.case import MAX_NUMBERS, TOO_MANY_NUMBERS


class Refusal(Exception):
    """An operation is wrong, or is one we do not evaluate. The evaluator adds the line."""


CONSTANTS = {"pi": np.pi, "true": True, "false": False}
CONSTANTS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}

_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "&": lambda left, right: logical(left) & logical(right),
    "|": lambda left, right: logical(left) | logical(right),
}

# Each of these is its elementwise twin, given which of its two sides are scalars.
_ON_SCALARS = {
    "*": (".*", lambda left, right: left or right),
    "/": ("./", lambda left, right: right),
    "^": (".^", lambda left, right: left and right),
    "&&": ("&", lambda left, right: left and right),
    "||": ("|", lambda left, right: left and right),
}


def logical(array: np.ndarray) -> np.ndarray:
    if np.isnan(array).any():
        raise Refusal("NaN is neither true nor false")
    return array != 0


def _find(array: np.ndarray) -> np.ndarray:
    found = np.flatnonzero(array.T) + 1.0
    return found[None, :] if len(array) == 1 else found[:, None]


_PREFIXES: dict[str, Callable[..., np.ndarray]] = {
    "+": np.positive,
    "-": np.negative,
    "~": lambda array: ~logical(array),
}
_AS_IN_NUMPY = "abs sqrt exp log sin cos tan asin acos atan isinf isnan"
_FUNCTIONS = {name: getattr(np, name) for name in _AS_IN_NUMPY.split()} | {"find": _find}


def _size(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def _whole(array: np.ndarray, what: str) -> int:
    if array.size != 1 or not float(array.item()).is_integer() or abs(array.item()) > 2**53:
        raise Refusal(f"{what} must be single whole numbers")
    return int(array.item())


class Calculator:
    """Makes new arrays, and counts their numbers against the limit before it allocates them."""

    def __init__(self) -> None:
        self.numbers_left = MAX_NUMBERS

    def reserve(self, rows: int, columns: int) -> None:
        # An empty array is not free: `:` lists its rows or columns.
        count = max(rows, 1) * max(columns, 1)
        if count > self.numbers_left:
            raise Refusal(TOO_MANY_NUMBERS)
        self.numbers_left -= count

    def copy(self, array: np.ndarray) -> np.ndarray:
        self.reserve(*array.shape)
        return array.copy()

    def unary(self, operator: str, array: np.ndarray) -> np.ndarray:
        self.reserve(*array.shape)
        return array.T.copy() if operator == "'" else _PREFIXES[operator](array.astype(float))

    def binary(self, operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        sizes = f"{_size(left.shape)} {operator} {_size(right.shape)}"
        if operator in _ON_SCALARS:
            operator, applies = _ON_SCALARS[operator]
            if not applies(left.size == 1, right.size == 1):
                raise Refusal(f"jaxcse does not evaluate {sizes}; `{operator}` acts on elements")
        try:
            self.reserve(*np.broadcast_shapes(left.shape, right.shape))
        except ValueError:
            raise Refusal(f"the sizes in {sizes} do not agree") from None
        return _ELEMENTWISE[operator](left.astype(float), right.astype(float))

    def call(self, name: str, arguments: list[np.ndarray]) -> np.ndarray:
        if name in _FUNCTIONS and len(arguments) == 1:
            self.reserve(*arguments[0].shape)
            return _FUNCTIONS[name](arguments[0].astype(float))
        if name in ("zeros", "ones") and len(arguments) == 2:
            rows, columns = (max(_whole(size, "sizes"), 0) for size in arguments)
            self.reserve(rows, columns)
            return np.full((rows, columns), float(name == "ones"))
        if name in CONSTANTS and not arguments:
            return np.array([[CONSTANTS[name]]])
        raise Refusal(f"`{name}` is neither a variable nor a call that jaxcse evaluates")

    def range(self, parts: list[np.ndarray]) -> np.ndarray:
        first, *steps, last = (_whole(part, "the parts of a range") for part in parts)
        if len(steps) > 1:
            raise Refusal("a range has at most three parts")
        step = steps[0] if steps else 1
        count = max((last - first) // step + 1, 0) if step else 0
        self.reserve(1, count)
        return first + step * np.arange(count, dtype=float)[None, :]

    def join(self, parts: list[np.ndarray], axis: int) -> np.ndarray:
        """Concatenate side by side (axis 1) or one below the other (axis 0)."""
        parts = [part for part in parts if part.size]
        if not parts:
            return np.empty((0, 0))
        if len({part.shape[1 - axis] for part in parts}) > 1:
            raise Refusal("the parts of this matrix do not fit together")
        self.reserve(1, sum(part.size for part in parts))
        return np.concatenate(parts, axis)

    def select(self, array: np.ndarray, subscripts: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """NumPy's index for a row and a column subscript, each a mask or numbers from 1."""
        positions = []
        for subscript, length in zip(subscripts, array.shape, strict=True):
            self.reserve(*subscript.shape)
            numbers = (_find(subscript) if subscript.dtype == bool else subscript).ravel("F")
            wrong = (numbers < 1) | (numbers > length) | (numbers != np.floor(numbers))
            if wrong.any():
                size = _size(array.shape)
                raise Refusal(f"a {size} matrix has no row or column {numbers[wrong][0]:g} here")
            positions.append(numbers.astype(int) - 1)
        self.reserve(*map(len, positions))
        return np.ix_(*positions)

    def store(self, array: np.ndarray, subscripts: list[np.ndarray], value: np.ndarray) -> None:
        """`array(rows, columns) = value`, in place. A row may fill a column, as in MATLAB."""
        rows, columns = self.select(array, subscripts)
        shape = rows.size, columns.size
        if array.dtype == bool:
            raise Refusal("jaxcse does not evaluate assignments into a logical array")
        if value.shape == (0, 0):
            raise Refusal("jaxcse does not evaluate the deletion of rows or columns")
        if value.size != 1:
            if value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
                raise Refusal(f"{_size(value.shape)} numbers do not fit {_size(shape)} places")
            value = value.reshape(shape)
        array[rows, columns] = value
