"""Every use of torch's private or experimental API. Look here first when a new torch fails the tests.

All of it was checked on torch 2.9.0 and 2.14.1, except where a comment gives other versions.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial, wraps
from operator import attrgetter, methodcaller
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor, UntypedStorage, fx, nn
from torch._C import _functorch
from torch._functorch import pyfunctorch
from torch.autograd import forward_ad
from torch.autograd.function import FunctionCtx
from torch.autograd.graph import Node
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

P = ParamSpec("P")
R = TypeVar("R")

# Modules. The public iterators are many times slower than these dictionaries, and cannot be written to.

own_parameters: Callable[[nn.Module], dict[str, Any]] = attrgetter("_parameters")
own_buffers: Callable[[nn.Module], dict[str, Any]] = attrgetter("_buffers")
own_modules: Callable[[nn.Module], dict[str, Any]] = attrgetter("_modules")


def runs_power_iteration(module: nn.Module) -> bool:
    """Whether `module` is a spectral normalisation, in either of torch's two forms."""
    hooks = module._forward_pre_hooks.values()
    return isinstance(module, _SpectralNorm) or any(isinstance(hook, SpectralNorm) for hook in hooks)


def has_hooks(modules: Sequence[nn.Module]) -> bool:
    """Whether calling any of `modules` runs a hook."""
    everywhere = torch.nn.modules.module
    return bool(modules) and (
        any(
            m._forward_hooks or m._forward_pre_hooks or m._backward_hooks or m._backward_pre_hooks
            for m in modules
        )
        or bool(everywhere._global_forward_hooks or everywhere._global_forward_pre_hooks)
        or bool(everywhere._global_backward_hooks or everywhere._global_backward_pre_hooks)
    )


# Tensors.

version_of: Callable[[Tensor], int] = attrgetter("_version")  # counts the changes in place
hooks_of: Callable[[Tensor], dict[int, Any] | None] = attrgetter("_backward_hooks")
storage_identity: Callable[[UntypedStorage], int] = attrgetter("_cdata")
generator_identity: Callable[[torch.Generator], int] = attrgetter("_cdata")


def map_tensors(function: Callable[[Tensor], Any], nested: Any) -> Any:
    return _pytree.tree_map_only(Tensor, function, nested)


class TensorMapping(TorchFunctionMode):
    """Applies `before` to each tensor that goes into a torch function, and shows `after` each result."""

    def __init__(
        self, before: Callable[[Tensor], Tensor], after: Callable[[Tensor], object] | None = None
    ) -> None:
        super().__init__()
        self._before, self._after = before, after

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_tensors(self._before, (args, kwargs or {}))
        result = function(*args, **kwargs)
        if self._after is not None:
            map_tensors(self._after, result)
        return result


def mps_generator() -> torch.Generator:
    return torch.mps._get_default_mps_generator()  # not run: it needs an Apple machine


# Autograd.

node_number: Callable[[Node], int] = methodcaller("_sequence_nr")


def next_node_number() -> int:
    """Each thread numbers the nodes that it makes in order, so this marks a moment in a graph's life."""
    return torch.autograd._get_sequence_nr()


def nodes_since(roots: Iterable[Node | None], since: int) -> list[Node]:
    """The nodes from number `since` on among `roots` and behind them. Those of leaves always count."""
    stack, found = list(roots), dict[Node, None]()
    while stack:
        node = stack.pop()
        if node is not None and node not in found and node_number(node) >= since:
            found[node] = None
            stack += [edge[0] for edge in node.next_functions]
    return list(found)


def saved_by(node: Node) -> Iterator[Tensor | None]:
    """The tensors that `node` holds for its backward pass."""
    for name in _saved_attributes(type(node)):
        group = getattr(node, name) if _SAVED_SHOW_DATA else _unpacked(node, name)
        for item in group if isinstance(group, tuple) else (group,):
            if item is not None:
                yield item.data


_SAVED_SHOW_DATA = hasattr(torch._C._autograd.SavedTensor, "data")


def _unpacked(node: Node, raw_name: str) -> Any:
    """torch 2.9 shows a saved tensor only as a backward pass gets it: checked, and through any hook."""
    if saved_tensors_are_hooked():
        return None
    try:
        return getattr(
            node, "saved_tensors" if isinstance(node, FunctionCtx) else raw_name.removeprefix("_raw")
        )
    except RuntimeError:  # freed or changed in place, which is for the backward pass to report
        return None


@cache
def _saved_attributes(node_type: type) -> list[str]:
    return [name for name in dir(node_type) if name.startswith("_raw_saved_")]


def saved_tensors_are_hooked() -> bool:
    """Whether something like `torch.utils.checkpoint` is taking the tensors that autograd saves."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None


def in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() != -1


def in_custom_function() -> bool:
    """Whether the `forward` of an `autograd.Function` is running. Inference mode looks the same."""
    return not torch._C._is_fwd_grad_enabled()


def graph_is_retained() -> bool:
    """Whether the backward pass that is under way may be repeated."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


# torch raises a plain RuntimeError for all of these, so only the message tells them apart.


def needs_autograd(error: BaseException) -> bool:
    """Whether code has failed because it differentiates where there is no graph."""
    return "does not require grad" in str(error) or "nference tensor" in str(error)


def changed_a_leaf(error: BaseException) -> bool:
    return "leaf Variable" in str(error)


def after_backward_pass(callback: Callable[[], None]) -> None:
    torch.autograd.Variable._execution_engine.queue_callback(callback)


# Forward mode and `torch.func`, whose transforms each wrap a tensor once more.


def in_func_transform() -> bool:
    return _functorch.peek_interpreter_stack() is not None


def func_transform_depth() -> int:
    return len(_functorch.get_interpreter_stack() or ())


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Whether anything but autograd's backward mode is following this thread's operations."""
    return in_func_transform() or in_forward_mode() or torch.jit.is_tracing() or torch.compiler.is_exporting()


def has_derivative(tensor: Tensor) -> bool:
    """`requires_grad` for every mode. A wrapper hides what outer transforms want, so it always counts."""
    return tensor.requires_grad or _functorch.is_functorch_wrapped_tensor(tensor) or has_tangent(tensor)


def has_tangent(tensor: Tensor) -> bool:
    return in_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None


def is_vmapped(tensor: Tensor) -> bool:
    while _functorch.is_gradtrackingtensor(tensor) or _functorch.is_functionaltensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return _functorch.is_batchedtensor(tensor)


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor that has the memory. It has one more dimension for each `vmap` over it."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    level = 0
    while _functorch.is_legacy_batchedtensor(tensor):  # the older vmap, of `is_grads_batched`
        tensor = torch._remove_batch_dim(tensor, level := level + 1, 1, 0)
    return tensor


def for_each_in_vmap(
    function: Callable[..., Sequence[Tensor | None]], *tensors: Tensor
) -> Sequence[Tensor | None]:
    """`function(*tensors)`. Under either kind of vmap it is called outside it, for one element at a time."""
    top = _functorch.peek_interpreter_stack()
    outside: Callable[[], AbstractContextManager[object]]
    if top is not None and top.key() == _functorch.TransformType.Vmap:
        level, outside = top.level(), pyfunctorch.temporarily_pop_interpreter_stack
        remove, add = _functorch._remove_batch_dim, _functorch._add_batch_dim
    elif any(map(_functorch.is_legacy_batchedtensor, tensors)):
        level, outside = max(_old_vmap_depth(), 1), _outside_old_vmap  # a device's thread has no depth
        remove, add = torch._remove_batch_dim, torch._add_batch_dim  # type: ignore[assignment]
    else:
        return function(*tensors)
    batches = [remove(tensor, level, 1, 0) for tensor in tensors]
    with outside():
        rows = zip(
            *(batch.expand(max(map(len, batches)), *batch.shape[1:]) for batch in batches), strict=True
        )
        columns = zip(*[for_each_in_vmap(function, *row) for row in rows], strict=True)
        stacks = [None if column[0] is None else torch.stack(column) for column in columns]
    return [None if stack is None else add(stack, 0, level) for stack in stacks]


def _old_vmap_depth() -> int:
    torch._C._vmapmode_increment_nesting()
    return torch._C._vmapmode_decrement_nesting()


@contextmanager
def _outside_old_vmap() -> Iterator[None]:
    with ExitStack() as undo:
        if _old_vmap_depth():
            torch._C._vmapmode_decrement_nesting()
            undo.callback(torch._C._vmapmode_increment_nesting)
        yield


def outside_func_transforms() -> AbstractContextManager[object]:
    return pyfunctorch.temporarily_clear_interpreter_stack() if in_func_transform() else nullcontext()


def as_floats(tensor: Tensor) -> list[float]:
    """`tolist` of a vector, which torch 2.9 lacks under a transform."""
    return [element.item() for element in tensor] if in_func_transform() else tensor.tolist()


def as_array(tensor: Tensor) -> np.ndarray:
    """The values on the host, also under a transform."""
    if not in_func_transform():
        return tensor.numpy(force=True)
    with outside_func_transforms():
        return unwrapped(tensor).numpy(force=True)


# The dispatcher's operations.


class OperationMode(TorchDispatchMode):
    """Sees every operation below autograd, without the import of the compiler that torch's modes cause."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def in_operation_mode() -> bool:
    """Whether something, such as an export or a FLOP counter, is watching this thread's operations."""
    return torch._C._len_torch_dispatch_stack() > 0


def name_of(operation: Any) -> str:
    """`add` for all of aten's `add` and `add_`. Other libraries' names keep their prefix."""
    return operation._schema.name.removeprefix("aten::").removesuffix("_")


def spelt_out(operation: Any) -> Callable[..., Any] | None:
    """The kernel of `operation`, if all devices share one, which then consists of other operations."""
    key = torch._C.DispatchKey.CompositeExplicitAutograd
    return partial(operation._op_dk, key) if operation.has_kernel_for_dispatch_key(key) else None


def writes_in_place(operation: Any) -> bool:
    return operation._schema.is_mutable


def arguments_by_name(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    parameters = operation._schema.arguments
    defaults = {parameter.name: parameter.default_value for parameter in parameters}
    return defaults | dict(zip(defaults, args, strict=False)) | kwargs


# The compiler. Importing it takes seconds, so nothing here does that before it is used.


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """`torch.compiler.disable`, but those who never compile are spared the compiler's import."""
    disabled = torch._disable_dynamo(function)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        may_compile = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
        return (disabled if may_compile else function)(*args, **kwargs)

    return call


def is_compiled(found: object) -> bool:
    """Whether `torch.compile` has made this function or module."""
    attributes = getattr(found, "__dict__", ()) if isinstance(found, FunctionType | nn.Module) else ()
    if "_torchdynamo_orig_callable" in attributes or "dynamo_ctx" in attributes:
        return True
    return "_compiled_call_impl" in attributes and vars(found)["_compiled_call_impl"] is not None


def can_refuse_side_effects() -> bool:
    return hasattr(torch._dynamo.config, "side_effect_replay_policy")


def refusing_side_effects() -> AbstractContextManager[object]:
    """Make Dynamo raise for a function that changes Python objects. Not in torch 2.9."""
    return torch._dynamo.config.patch(side_effect_replay_policy="error")


def trace_with_fake_tensors(function: Callable[..., Any], inputs: Sequence[Tensor]) -> fx.GraphModule:
    from torch.fx.experimental.proxy_tensor import make_fx

    return make_fx(function, tracing_mode="fake")(*inputs)


def trace_to_operations(
    function: Callable[..., Any], inputs: Sequence[Tensor], keep_detach: bool
) -> Callable[..., Any]:
    """`function` as plain aten operations, for inputs of these shapes.

    A backward pass within it detaches what it saved, which a derivative of the result must see through.
    Constant indices are written out, so that the native engine can tell which elements they pick.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    module, aten = make_fx(lambda *tensors: function(*tensors))(*inputs), torch.ops.aten
    for node in module.graph.nodes:
        if node.op == "get_attr" and not (index := getattr(module, node.target)).is_floating_point():
            node.op, node.target = "call_function", torch.tensor
            node.args, node.kwargs = (index.tolist(),), {"dtype": index.dtype}
        elif node.target is aten.lift_fresh_copy.default:
            node.target = aten.clone.default
        elif node.target is aten.alias.default or (node.target is aten.detach.default and not keep_detach):
            node.replace_all_uses_with(node.args[0])
    module.graph.eliminate_dead_code()
    module.recompile()
    return module.forward


def compile_with_inductor(
    module: fx.GraphModule, examples: list[Any], options: dict[str, Any]
) -> Callable[..., Sequence[Tensor]]:
    return torch._inductor.compile(module, examples, options)


# Views.

base_of: Callable[[Tensor], Tensor | None] = attrgetter("_base")  # the tensor that a view looks into
