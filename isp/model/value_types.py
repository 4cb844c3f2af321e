"""The `value_type` decorator, by which a plugin defines its own type of value."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from ..support.errors import IspError
from .display import Displayable
from .encoding import is_encodable, register_type
from .metrics import Metrics
from .sequences import LazyFrames
from .values import Frames, Image, Mosaic, Scene

T = TypeVar("T")
# What a stage returns for a picture that its sensor cannot give. A run leaves that output out.
ABSENT_IMAGE = Image(np.zeros((0, 0)))


def is_absent(value: Any) -> bool:
    return isinstance(value, Image) and not value.values.size


@dataclass_transform(frozen_default=True)
def value_type(kind: type[T]) -> type[T]:
    """Make a class a frozen dataclass that ports can take, and that runs hash, cache and save.

    Its fields hold arrays, numbers, text, None, other values, and tuples or dicts of those. A
    method `preview()` that returns an `Image` gives its picture in reports and output folders, and
    in a notebook.
    """
    if "__dataclass_fields__" not in vars(kind):
        kind = dataclasses.dataclass(frozen=True, eq=False)(kind)
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    if not kind.__dataclass_params__.frozen or not all(field.init for field in fields):  # type: ignore[attr-defined]
        raise IspError(
            f"{kind.__name__}: a value type must be a frozen dataclass. Use `frozen=True`, and no "
            "field with `init=False`."
        )
    initialise = kind.__init__

    @functools.wraps(initialise)
    def initialise_and_freeze(self: Any, *args: Any, **kwargs: Any) -> None:
        initialise(self, *args, **kwargs)
        for field in fields:
            label = f"{kind.__name__}.{field.name}"
            object.__setattr__(self, field.name, _freeze_field(getattr(self, field.name), label))

    kind.__init__ = initialise_and_freeze  # type: ignore[method-assign]
    if _is_generated(kind.__repr__):
        kind.__repr__ = Displayable.__repr__  # type: ignore[method-assign, assignment]
    if not any(hasattr(kind, f"_repr_{form}_") for form in ("html", "png", "svg", "mimebundle")):
        kind._repr_html_ = Displayable._repr_html_  # type: ignore[attr-defined]
    kind._is_isp_value_type = True  # type: ignore[attr-defined]
    register_type(kind, f"{kind.__module__}.{kind.__qualname__}")
    return kind


def _is_generated(method: Any) -> bool:
    """Whether `dataclass` generated the method, so that the class's author did not write it."""
    code = getattr(getattr(method, "__wrapped__", None), "__code__", None)
    return code is not None and code.co_filename == "<string>"


def is_plugin_type(kind: Any) -> bool:
    """Whether this class was declared with `value_type`."""
    return isinstance(kind, type) and "_is_isp_value_type" in vars(kind)


def is_value(item: Any) -> bool:
    """Whether this can be passed between stages: a built-in value or a plugin's."""
    built_in = Mosaic | Image | Frames | LazyFrames | Scene | Metrics
    return isinstance(item, built_in) or is_plugin_type(type(item))


def make_preview(value: Any) -> Image | None:
    """A picture that represents the value, such as a sequence's middle frame; or None."""
    if isinstance(value, Image):
        return None if is_absent(value) else value
    if isinstance(value, Frames):
        return value[len(value) // 2]
    if isinstance(value, LazyFrames):
        return make_preview(value[value.count // 2]) if value.count else None
    if isinstance(value, Mosaic):
        return Image(value.values)
    if not is_plugin_type(type(value)) or not callable(getattr(value, "preview", None)):
        return None
    if not isinstance(picture := value.preview(), Image):
        raise IspError(f"{type(value).__name__}.preview() must return an isp.Image.")
    return picture


def _freeze_field(item: Any, label: str) -> Any:
    """Convert a field to the form in which the cache returns it: read-only arrays, and tuples.

    A stage then gets the same input from a cached run as from a fresh one.
    """
    if isinstance(item, np.ndarray) and item.dtype.kind in "buifc":
        view = np.asarray(item, order="C").view()
        view.flags.writeable = False
        return view
    if isinstance(item, np.bool_ | np.integer | np.floating | np.str_):
        return item.item()
    if type(item) in (tuple, list):
        return tuple(_freeze_field(part, label) for part in item)
    if isinstance(item, Mapping) and all(type(k) is str and k[:1] != "$" for k in item):
        return {key: _freeze_field(part, label) for key, part in item.items()}
    if type(item) in (bool, int, float, str, type(None)) or is_encodable(item):
        return item
    raise IspError(
        f"{label} holds a {type(item).__name__}, which cannot be hashed and cached. Use arrays of "
        "numbers, numbers, text, None, other values, or tuples or dicts of those with text keys."
    )
