"""Gives a true-or-false output the gradient of the comparisons that it came from.

`height < 0` has the margin `0 - height`. "Or" takes the larger of two margins, and "and" the
smaller, as in the robustness of temporal logic (Fainekos and Pappas, 2009). The output keeps its
value, and its margin's gradient passes straight through.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SIGNS = dict.fromkeys(("gt", "ge", "greater", "greater_equal"), 1)
_SIGNS |= dict.fromkeys(("lt", "le", "less", "less_equal"), -1)
_EITHER = {"or", "ior", "ror", "logical_or", "bitwise_or", "maximum", "max"}
_BOTH = {"and", "iand", "rand", "logical_and", "bitwise_and", "minimum", "min", "mul", "imul"}
_NOT = {"invert", "logical_not", "bitwise_not"}
_REDUCED = {"any": torch.amax, "amax": torch.amax, "max": torch.amax}
_REDUCED |= {"all": torch.amin, "amin": torch.amin, "min": torch.amin}
_CASTS = {"to", "type", "type_as", "float", "double", "half", "int", "long", "bool", "clone"}
_RESHAPED = {"getitem", "squeeze", "unsqueeze", "flatten", "reshape", "view", "unbind", "transpose"}
# The margin of what no comparison decides.
_FAR = 1e30


class Margins(TorchFunctionMode):
    """Inside it, what is made from comparisons by logic, casts and reshaping gets a margin."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", "").strip("_"), kwargs or {}
        if name in _SIGNS and len(args) == 2 and _is_continuous(*args):
            found = _SIGNS[name] * (args[0] - args[1])
        elif name in ("stack", "cat") and any(margin(part) is not None for part in args[0]):
            found = func([_or_far(part) for part in args[0]], *args[1:], **kwargs)
        elif any(margin(part) is not None for part in args[:2]):
            found = _derived(func, name, args, kwargs)
        else:
            return func(*args, **kwargs)
        output = func(*args, **kwargs)
        outputs = output if isinstance(output, tuple) else (output,)
        for part, own in zip(outputs, found if type(found) is tuple else (found,), strict=False):
            if isinstance(part, Tensor):
                vars(part)["_margin"] = own
        return output


def margin(event: Any) -> Tensor | None:
    """By how much it is true, if that is known. That is negative where it is false."""
    return vars(event).get("_margin") if isinstance(event, Tensor) else None


def straight_through(event: Tensor, unit: float) -> Tensor:
    """Its values, with the gradient of its margin in that unit."""
    if (own := margin(event)) is None:
        return event
    own = own.nan_to_num(0, 0, 0)
    return event.to(own.dtype) + (own - own.detach()) / unit


def unit_of(event: Tensor) -> float | None:
    """The usual size of its margin, if that has a gradient."""
    if (own := margin(event)) is None or not own.requires_grad:
        return None
    known = own.detach()[own.abs() < _FAR].cpu().double()
    sizes = (float(known.std(correction=0)), float(known.abs().mean())) if len(known) else ()
    return next((size for size in sizes if 0 < size < math.inf), 1.0)


def _derived(func: Callable[..., Any], name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """The margin of a call on tensors that have one, or None."""
    paired = len(args) == 2 and isinstance(args[1], Tensor)
    if paired and name in _EITHER | _BOTH:
        join = torch.maximum if name in _EITHER else torch.minimum
        return join(_or_far(args[0]), _or_far(args[1]))
    if (own := margin(args[0])) is None:
        return None
    if name in _REDUCED:
        return _REDUCED[name](own, *args[1:], **kwargs)
    if name in _RESHAPED:
        return func(own, *args[1:], **kwargs)
    return -own if name in _NOT else own if name in _CASTS else None


def _or_far(event: Tensor) -> Tensor:
    own = margin(event)
    return torch.where(event > 0, _FAR, -_FAR) if own is None else own


def _is_continuous(*sides: Any) -> bool:
    tensors = [side for side in sides if isinstance(side, Tensor)]
    plain = all(side.dtype != torch.bool and margin(side) is None for side in tensors)
    return plain and any(side.is_floating_point() for side in tensors)
