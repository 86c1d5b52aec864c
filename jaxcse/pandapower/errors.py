"""pandapower raises `UserWarning` for a wrong argument and for an unobservable scan, and programs
written for it catch that. So here those two of our errors are a `UserWarning` as well."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from jaxcse import errors

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class InputError(errors.InputError, UserWarning):
    """A `jaxcse.InputError` that `except UserWarning` catches."""


class UnobservableError(errors.UnobservableError, UserWarning):
    """A `jaxcse.UnobservableError` that `except UserWarning` catches."""


def as_user_warnings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except (errors.InputError, errors.UnobservableError) as error:
            is_input = isinstance(error, errors.InputError)
            twin = (InputError if is_input else UnobservableError)(*error.args)
            vars(twin).update(vars(error))
            raise twin.with_traceback(error.__traceback__) from error.__cause__

    return call
