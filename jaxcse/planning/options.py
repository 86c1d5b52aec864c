"""The choices that shape an estimator, checked."""

import dataclasses
import math
import numbers

from jaxcse.errors import InputError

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
