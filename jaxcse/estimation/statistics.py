"""The covariance of a user's quantity, and the likelihood of a scan."""

from collections.abc import Sequence

from jaxcse.errors import InputError
from jaxcse.planning.options import Options


def require_options(purpose: str, options: Options, **allowed: Sequence[str]) -> None:
    for name, choices in allowed.items():
        if (chosen := getattr(options, name)) not in choices:
            wanted = " or ".join(f'{name}="{choice}"' for choice in choices)
            raise InputError(f'{purpose} needs an Estimator with {wanted}, not "{chosen}".')
