"""Holds the arguments of a class's public methods to their annotations, so that a wrong one is named."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

from topo.errors import InputError
from topo.formats.values import show

T = TypeVar("T")


class WrongArgument(InputError, TypeError):
    pass


def checked(cls: type[T]) -> type[T]:
    for name, method in inspect.getmembers_static(cls, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            setattr(cls, name, _checking(method, cls.__name__ if name == "__init__" else name))
    return cls


def _checking(method: Callable[..., T], title: str) -> Callable[..., T]:
    signature = inspect.signature(method)

    @functools.wraps(method)
    def call(*arguments: object, **keywords: object) -> T:
        __tracebackhide__ = True
        try:
            bound = signature.bind(*arguments, **keywords).arguments
        except TypeError as error:
            raise WrongArgument(f"{title}: {error}") from None
        for name, given in bound.items():
            parameter = signature.parameters[name]
            several = given.values() if parameter.kind is parameter.VAR_KEYWORD else given
            for value in several if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) else [given]:
                if not _fits(value, parameter.annotation):
                    raise WrongArgument(f"{title}: `{name}` cannot be {show(value)}")
        return method(*arguments, **keywords)

    return call


def _fits(value: object, hint: Any) -> bool:
    """As leniently as the methods work: any iterable does for a sequence, and numpy's numbers do too."""
    kind = get_origin(hint) or hint
    if kind in (Union, UnionType):
        return any(_fits(value, each) for each in get_args(hint))
    if kind is Sequence:
        items = value if isinstance(value, list | tuple | set | bytes) else ()
        return isinstance(value, Iterable) and all(_fits(item, get_args(hint)[0]) for item in items)
    if kind in (int, float):
        return isinstance(value, Integral if kind is int else Real) and value == value
    if kind is str:
        return isinstance(value, str) and not re.search("[\\0\\ud800-\\udbff]", value)
    return kind in (Any, bool, inspect.Parameter.empty) or not isinstance(kind, type) or isinstance(value, kind)
