"""How patched functions and trees answer to the same public functions as trains."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def verb(function: Function) -> Function:
    """Hand the call to the first argument whose class has ``_implementation(name)``."""

    @wraps(function)
    def dispatch(*args: Any, **kwargs: Any) -> Any:
        for argument in (*args, *kwargs.values()):
            if lookup := getattr(type(argument), "_implementation", None):
                return lookup(function.__name__)(*args, **kwargs)
        return function(*args, **kwargs)

    return cast(Function, dispatch)
