"""Handing a Python function its parameters in the way that it asks for: as one array, or by name.

A function that can be called with one argument gets the array, whatever that argument is called. Any other gets names.
"""

import inspect
import keyword
import logging
import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from inspect import Parameter, Signature
from numbers import Real
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError, suggestion
from deki_dist.problem.names import grids_in
from deki_dist.problem.near_names import near_miss
from deki_dist.problem.priors.prior import Prior

_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
#: What people call the whole array, even if a parameter has that name too.
_FOR_ARRAYS = frozenset({"x", "p", "u", "theta", "params", "parameters", "values"})
#: How NumPy's error begins when an array is indexed by a text.
_NO_INDEX = "only integers, slices"


class Layout:
    """Where each number and each whole array lies among a prior's parameters."""

    def __init__(self, prior: Prior) -> None:
        self._names, self._fields = prior.names, prior.fields()

    @cached_property
    def places(self) -> dict[str, int | tuple[slice, tuple[int, ...]]]:
        """Parameters that are listed as k[0] and k[1] form an array too, as they do in a prediction."""
        places: dict[str, int | tuple[slice, tuple[int, ...]]] = {}
        done, end = 0, len(self._names)
        fields = sorted(self._fields.items(), key=lambda item: item[1][0].start)
        for name, (run, shape) in [*fields, ("", (slice(end, end), ()))]:
            between = self._names[done : run.start]
            places |= {each: done + place for place, each in enumerate(between)}
            for stem, (inner, inner_shape) in grids_in(between).items():
                if stem not in places:
                    for entry in between[inner]:
                        del places[entry]
                    places[stem] = slice(done + inner.start, done + inner.stop), inner_shape
            if name:
                places[name], done = (run, shape), run.stop
        return places

    def value(self, parameters: Array, name: str) -> float | Array:
        place = self.places[name]
        return float(parameters[place]) if isinstance(place, int) else parameters[place[0]].reshape(place[1])

    def name_of(self, argument: str) -> str | None:
        """The parameter that an argument stands for. Python respells µ in an identifier, and lambda needs a _."""
        return argument if argument in self.places else self._respelt.get(argument)

    @cached_property
    def _respelt(self) -> dict[str, str]:
        return {
            unicodedata.normalize("NFKC", name) + "_" * keyword.iskeyword(name): name for name in self.places
        }


class ByName:
    """A function that takes names, as one that takes the array. A signature that does not fit is refused."""

    def __init__(self, function: Callable[..., Any], signature: Signature, layout: Layout, who: str) -> None:
        if fault := _fault(signature, layout):
            raise InputError(
                f"{who} must take one argument, the 1-D array of parameters, or else all parameters by name. {fault}"
            )
        if bound := next(
            filter(layout.name_of, function.keywords if isinstance(function, partial) else ()), None
        ):
            raise InputError(
                f"{who} has {bound!r} bound by functools.partial, but the parameter of that name would replace it. "
                f"Fix that parameter in the prior, or wrap the function in one that ignores its argument {bound}."
            )
        self.function, self._layout = function, layout
        arguments = _arguments(signature)
        self._in_order = [
            (layout.name_of(each.name), each.default)
            for each in arguments
            if each.kind is each.POSITIONAL_ONLY
        ]
        self._keywords = {name: name for name in layout.places}
        for each in arguments:
            if name := layout.name_of(each.name):
                del self._keywords[name]
                if each.kind is not each.POSITIONAL_ONLY:
                    self._keywords[each.name] = name

    def __call__(self, parameters: Array) -> Any:
        parameters, value = np.asarray(parameters, dtype=float), self._layout.value
        return self.function(
            *(value(parameters, name) if name else default for name, default in self._in_order),
            **{argument: value(parameters, name) for argument, name in self._keywords.items()},
        )


class _AsArray:
    """Passes a plain array, since compiled code may take nothing else and a subclass is slower to index.

    A function that turns out to index it by a name is called again, and from then on, with an array that allows it.
    """

    def __init__(self, function: Callable[..., Any], layout: Layout) -> None:
        self._function, self._layout, self._uses_names = function, layout, False

    def __call__(self, parameters: Array) -> Any:
        if not self._uses_names:
            untouched = np.copy(parameters)
            try:
                return self._function(parameters)
            except IndexError as error:
                if not str(error).startswith(_NO_INDEX):
                    raise
            parameters, self._uses_names = untouched, True
        named = np.asarray(parameters).view(_NamedArray)
        named.layout = self._layout
        return self._function(named)


class _NamedArray(np.ndarray[Any, Any]):
    """Arrays that are made from it have no names, since their entries may have moved."""

    layout: Layout | None = None

    def __getitem__(self, key: Any) -> Any:
        plain = np.asarray(self)
        if not isinstance(key, str) or self.layout is None:
            return plain[key]
        if key not in self.layout.places:
            raise KeyError(f"there is no parameter {key!r}. {suggestion(key, self.layout.places)}")
        return self.layout.value(plain, key)

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return self if array is self else np.asarray(array)[()]


def taking_array(function: Callable[..., Any], layout: Layout, who: str) -> Callable[[Array], Any]:
    """What a worker calls."""
    if isinstance(function, ByName):
        return function
    signature = _named_signature(function, layout)
    return _AsArray(function, layout) if signature is None else ByName(function, signature, layout, who)


def checked_function(function: Callable[..., Any], layout: Layout, who: str) -> Callable[[Array], Any]:
    """The function itself if it takes the array. One that was bound to another problem's names is bound afresh."""
    function = function.function if isinstance(function, ByName) else function
    if (signature := _named_signature(function, layout)) is not None:
        return ByName(function, signature, layout, who)
    if (first := _doubtful_argument(_signature(function), layout)) is not None:
        logging.getLogger("deki_dist").warning(
            f"{who} can be called with one argument, so {first} gets the array of all parameters, and not the one "
            f"called {first}. To get them by name, write (*, {first}, ...). If the array is meant, write ({first}, /)."
        )
    return function


def _doubtful_argument(signature: Signature | None, layout: Layout) -> str | None:
    """The argument that gets the array, if it looks meant for one of several parameters."""
    if not (arguments := _arguments(signature)):
        return None
    first, *others = arguments
    if first.kind is first.POSITIONAL_ONLY or (first.name in _FOR_ARRAYS and not others):
        return None
    if not layout.name_of(first.name) or len(layout.places) == 1:
        return None
    is_doubtful = first.name not in _FOR_ARRAYS or any(layout.name_of(each.name) for each in others)
    return first.name if is_doubtful else None


def _signature(function: Callable[..., Any], *, follow_wrapped: bool = False) -> Signature | None:
    try:
        return inspect.signature(function, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):
        return None  # compiled functions may have none


def _arguments(signature: Signature | None) -> list[Parameter]:
    return [each for each in signature.parameters.values() if each.kind not in _VARIADIC] if signature else []


def _named_signature(function: Callable[..., Any], layout: Layout) -> Signature | None:
    """The signature by which to pass names, or None for the array."""
    if (own := _signature(function)) and _wants_names(own, layout):
        return own
    if _arguments(own) or (
        own and not any(each.kind is each.VAR_KEYWORD for each in own.parameters.values())
    ):
        return None
    # A decorator with (*args, **kwargs) may hand them on or add its own, so what it wraps counts only if it fits.
    inner = _signature(function, follow_wrapped=True)
    return inner if inner and _wants_names(inner, layout) and not _fault(inner, layout) else None


def _wants_names(signature: Signature, layout: Layout) -> bool:
    try:
        signature.bind(None)
    except TypeError:
        return True
    # In (a=1.0, k=0.5) and (a: float, k=0.5), the first argument says that it is no array.
    if len(arguments := _arguments(signature)) < 2:
        return False
    first, *others = arguments
    if not (isinstance(first.default, Real) or first.annotation in (float, "float")):
        return False
    return bool(layout.name_of(first.name)) and any(near_miss(each.name, layout.places) for each in others)


def _fault(signature: Signature, layout: Layout) -> str | None:
    """Why the parameters cannot be passed to this signature by name, if they cannot."""
    arguments = _arguments(signature)
    taken = {layout.name_of(each.name) for each in arguments}
    left = [name for name in layout.places if name not in taken]
    for each in arguments:
        if layout.name_of(each.name):
            continue
        if meant := near_miss(each.name, left):
            return (
                f"Its argument {each.name!r} is no parameter. Did you mean {meant!r}?{_unspeakable([meant])}"
            )
        if each.default is each.empty:
            offer = suggestion(each.name, left) + _unspeakable(left) if left else "Give it a default."
            return f"Its argument {each.name!r} is no parameter. {offer}"
    if left and not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        more = f", nor for {len(left) - 1:,} more" * (len(left) > 1)
        return (
            f"It has no argument for {left[0]!r}{more}. Add one, or add **others for the parameters that it does "
            f"not need.{_unspeakable(left)}"
        )
    return None


def _unspeakable(names: Sequence[str]) -> str:
    odd = next((name for name in names if not name.isidentifier()), None)
    return f" A name such as {odd!r} cannot be an argument, and is found in **kwargs." if odd else ""
