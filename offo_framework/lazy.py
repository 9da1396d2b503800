"""``functools.cached_property`` without its lock, which would dominate a small iteration."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class lazy(Generic[Value]):
    """An attribute that is computed when first read. It may also be assigned."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self.compute(instance)
        try:
            setattr(instance, self.name, value)  # faster than building the instance's __dict__
        except AttributeError:  # a frozen dataclass
            instance.__dict__[self.name] = value
        return value


def known(instance: Any, name: str) -> Any:
    """A lazy attribute's value if it has one yet, else None. Computes nothing."""
    return instance.__dict__.get(name)
