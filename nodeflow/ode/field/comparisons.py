"""Finding the operations at which a field may jump: comparisons, signs and roundings."""

import re
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nodeflow.ode.field.module_state import field_depth
from nodeflow.ode.field.state import nested_tensors
from nodeflow.ode.torch_internals import base_of, has_tangent, in_custom_function

# What a tensor depends on, as the bits of a set. A parameter is any other tensor that needs a gradient.
TIME, STATE, PARAMETER = 1, 2, 4

_STEP_FUNCTIONS = frozenset(
    ("sign", "sgn", "floor", "ceil", "round", "trunc", "fix", "heaviside", "floor_divide", "floordiv")
)
_WRAPPING = {"remainder": torch.floor, "mod": torch.floor, "fmod": torch.trunc}
_FINITENESS_CHECKS = frozenset(("isnan", "isinf", "isfinite", "isposinf", "isneginf"))
# These functions take values only from their first argument. Any other tensor gives a dtype or a shape.
_FROM_THE_FIRST = frozenset(("to", "type_as", "expand_as", "view_as", "reshape_as"))
_MAGNITUDES = frozenset(("abs", "absolute", "norm", "linalg_norm", "linalg_vector_norm"))
_DIVISIONS = frozenset(("div", "truediv", "divide", "true_divide"))
_KINKED = re.compile(
    r".*(relu6?|max_pool.d)|abs(olute)?|clamp.*|clip|[af]?m(ax|in)(imum)?|hard(tanh|swish|sigmoid)|softshrink"
)


class Comparisons(TorchFunctionMode):
    """Records the comparisons in one evaluation of a field, at the time `t` and a state of these `members`.

    Attributes:
        moving: The outcomes of comparisons whose switching time depends on the state or on a parameter.
        fixed: The outcomes of comparisons that depend on the time alone.
        branches: Whether Python has branched on an outcome, so that another call may make other comparisons.
        has_kinks: Whether the field's Jacobian may jump as the state moves, as at a ReLU.
        meets_parameter: Whether the field has used a parameter, if only in a comparison.
    """

    def __init__(self, t: Tensor, *members: Tensor) -> None:
        super().__init__()
        self.moving: list[Tensor] = []
        self.fixed: list[Tensor] = []
        self.branches = self.has_kinks = self.meets_parameter = False
        # Each tensor is kept, so that its id is not used again.
        self._sources = {id(t): (t, TIME)} | {id(member): (member, STATE) for member in members}
        self._magnitudes: set[int] = set()
        self._depth = field_depth()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs) if kwargs else function(*args)
        if not torch.compiler.is_compiling():
            self.note(function, args, kwargs or {}, result)
        return result

    def note(self, function: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        """Record one of the field's calls to torch."""
        name = getattr(function, "__name__", "").strip("_")
        results = list(nested_tensors([args[0] if name == "setitem" else result]))
        if not (results or name in ("bool", "int", "index")):
            return
        inputs = list(nested_tensors([args, *kwargs.values()]))[: 1 if name in _FROM_THE_FIRST else None]
        if name == "broadcast_tensors":
            self._sources |= {
                id(x): (x, self._sources_of(own)) for x, own in zip(results, inputs, strict=True)
            }
            return
        sources = 0
        for x in () if name.endswith("_like") or name.startswith("new_") else inputs:
            sources |= self._sources_of(x)
        self.meets_parameter |= bool(sources & PARAMETER)
        # Skip an inner solve, which checks itself, and a custom Function, which defines its own derivative.
        if sources & (TIME | STATE) and field_depth() == self._depth and not in_custom_function():
            self.branches |= not results
            outcomes = self._outcomes(name, args, kwargs, inputs, results)
            self.has_kinks |= bool(sources & STATE and (outcomes or _KINKED.fullmatch(name)))
            if outcomes:
                moves = sources & (STATE | PARAMETER)
                (self.moving if moves else self.fixed).extend(x.detach().clone() for x in outcomes)
        for x in results:
            self._sources[id(x)] = x, sources
            if inputs and x is inputs[0] and (base := base_of(x)) is not None:  # it was written in place
                self._sources[id(base)] = base, sources | self._sources_of(base)

    def _outcomes(
        self, name: str, args: Any, kwargs: dict[str, Any], inputs: list[Tensor], results: list[Tensor]
    ) -> list[Tensor]:
        """Values that are constant between the jumps of an operation."""
        if name in _FINITENESS_CHECKS or not any(
            x.is_floating_point() and self._sources_of(x) for x in inputs
        ):
            return []
        if name in ("int", "frac"):
            return [inputs[0].trunc()]
        if name in _STEP_FUNCTIONS or kwargs.get("rounding_mode"):
            return [x for x in results if not x.is_complex()]
        if name in _WRAPPING and len(args) == 2:
            return [_WRAPPING[name](args[0] / args[1])]
        if name == "copysign":
            return [inputs[-1].sign()]
        if name in ("threshold", "hardshrink"):
            return [results[0] == inputs[0]]
        # An absolute value or a norm is continuous, but a quotient with one can jump, as v / |v| does.
        if name in _MAGNITUDES or (name.startswith("clamp") and id(inputs[0]) in self._magnitudes):
            self._magnitudes.add(id(results[0]))
        if name in ("atan2", "arctan2") or (name in _DIVISIONS and self._magnitudes & {*map(id, inputs)}):
            return [x.sign() for x in results if not x.is_complex()]
        return [x for x in results if not (x.is_floating_point() or x.is_complex())]

    def _sources_of(self, x: Tensor) -> int:
        own, base = self._sources.get(id(x)), base_of(x)
        of_base = 0 if base is None else self._sources.get(id(base), (base, 0))[1]
        return of_base | (PARAMETER * (x.requires_grad or has_tangent(x)) if own is None else own[1])
