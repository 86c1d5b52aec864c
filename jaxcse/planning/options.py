"""The choices that shape an estimator, checked."""

import dataclasses
import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, listing
from jaxcse.grid.columns import Identifier

# "auto", "none", or each branch with the sigma of its tap's prior, which is None for the default
Taps = str | tuple[tuple[Identifier, float | None], ...]

CHOICES = {
    "method": ("cec", "cne", "rec"),
    "reference": ("auto", "slack"),
    "backend": ("auto", "native", "jax"),
    "loss": ("squared", "huber", "absolute"),
    "constraint": ("current", "power"),
    "weights": ("sigma", "paper"),
    "initial": ("auto", "flat"),
    "steps": ("auto", "full"),
}


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of an `Estimator`, whose docstring explains them."""

    method: str
    reference: str
    backend: str
    tolerance: float
    max_iterations: int
    loss: str
    huber_threshold: float
    constraint: str
    weights: str
    pseudo_weight: float | None
    initial: str
    steps: str

    # The text of the options is part of the fingerprint of estimators that users have stored.
    taps: Taps = dataclasses.field(default="auto", repr=False)

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if not isinstance(chosen := getattr(self, name), str) or chosen not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {chosen!r}.")
        if self.loss == "absolute" and self.method == "cne":
            raise InputError(
                'loss="absolute" holds zero injections exactly: method cannot be "cne".'
            )
        for name in ("tolerance", "huber_threshold", "pseudo_weight"):
            number = getattr(self, name)
            if name == "pseudo_weight" and number is None:
                continue
            if not isinstance(number, numbers.Real) or not 0 < float(number) < math.inf:
                raise InputError(f"{name} must be a positive number, not {number!r}.")
        if not isinstance(self.max_iterations, numbers.Integral) or self.max_iterations < 1:
            raise InputError(
                f"max_iterations must be a whole number, 1 or more, not {self.max_iterations!r}."
            )


def checked_taps(given: Any) -> Taps:
    """The option `taps`, from a word, a list of branches, or a mapping from branches to sigmas."""
    refuse_traced("Choosing the taps to estimate", taps=given)
    if isinstance(given, str) or not isinstance(given, Iterable):
        if not isinstance(given, str) or given not in ("auto", "none"):
            raise InputError(f'taps must be "auto", "none" or a list of branches, not {given!r}.')
        return given
    found = []
    for item in given.items() if isinstance(given, Mapping) else given:
        pair: Any = item if isinstance(item, tuple) and len(item) == 2 else (item, None)
        branch, sigma = (each.tolist() if hasattr(each, "tolist") else each for each in pair)
        if isinstance(branch, bool) or not isinstance(branch, int | float | str):
            raise InputError(f"taps: the network has no branch {branch!r}.")
        if sigma is not None and not (isinstance(sigma, numbers.Real) and float(sigma) > 1e-150):
            raise InputError(f"taps: the sigma of branch {branch} must be positive, not {sigma!r}.")
        found.append((branch, None if sigma is None else float(sigma)))
    if twice := [name for name, count in Counter(name for name, _ in found).items() if count > 1]:
        raise InputError(f"taps: branch {listing(twice)} is given more than once.")
    return tuple(found)  # type: ignore[arg-type]
