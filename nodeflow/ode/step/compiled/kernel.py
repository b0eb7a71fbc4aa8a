"""A captured graph, compiled by Inductor and wrapped in a single autograd node."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils.checkpoint import get_device_states, set_device_states

from nodeflow.ode.field.function import autocast_dtype, without_autocast
from nodeflow.ode.step.compiled.bundle import bundled
from nodeflow.ode.step.compiled.split import split
from nodeflow.ode.torch_internals import compile_with_inductor, for_each_in_vmap, version_of

RandomState = tuple[Tensor, tuple[list[int], list[Tensor]]]  # of the CPU, and of the inputs' devices


class Kernel:
    """Compiles `function` for inputs with the shapes, strides, dtypes and `requires_grad` of `examples`."""

    def __init__(self, function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]) -> None:
        self.split = bundled(split(function, examples))
        self.device = examples[0].device.type
        self._forward = self._compile(self.split.forward)
        self.backward = self._compile(self.split.backward) if self.split.differentiable else None
        cotangents = _examples(self.split.backward)[len(self.split.saved) :]
        self.cotangent_layouts = [(x.shape, x.stride(), x.dtype, x.device) for x in cotangents]
        self._mutated: list[int] | None = None
        self._function, self._autocast = function, autocast_dtype(self.device)
        tags = (getattr(node.target, "tags", ()) for node in self.split.forward.graph.nodes)
        self._draws = any(torch.Tag.nondeterministic_seeded in own for own in tags)

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        with without_autocast(self.device):  # its casts are in the graph already
            if self.backward is None:
                return self.run(inputs)[len(inputs) :]
            return _Compiled.apply(self, *inputs)

    def run(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The inputs, followed by the forward graph's results."""
        # Buffers are updated through .data. Autograd would otherwise refuse the graphs of earlier steps,
        # which hold BatchNorm's statistics without reading them.
        values = list(inputs)
        for i in range(len(inputs)) if self._mutated is None else self._mutated:
            values[i] = values[i].data
        results = self._forward(*values)
        if self._mutated is None:
            self._mutated = [
                i for i, value in enumerate(values) if not value.is_inference() and version_of(value)
            ]
            values = [values[i] if i in self._mutated else x for i, x in enumerate(inputs)]
        return [*values, *results]

    def pull_back(self, saved: Sequence[Tensor], grad_outputs: Sequence[Tensor | None]) -> Any:
        """Generated code reads memory directly, so under vmap it takes one cotangent at a time."""
        given = {i: grad for i, grad in enumerate(grad_outputs) if grad is not None}
        return for_each_in_vmap(
            lambda *grads: self._pull_back_one(saved, dict(zip(given, grads, strict=True))), *given.values()
        )

    def _pull_back_one(self, saved: Sequence[Tensor], grad_outputs: dict[int, Tensor]) -> Any:
        cotangents = []
        for i, (shape, stride, dtype, device) in zip(
            self.split.differentiable, self.cotangent_layouts, strict=True
        ):
            grad = grad_outputs.get(i)
            if grad is None or grad.stride() != stride:
                laid_out = torch.empty_strided(shape, stride, dtype=dtype, device=device)
                grad = laid_out.zero_() if grad is None else laid_out.copy_(grad)
            cotangents.append(grad)
        assert self.backward is not None
        with without_autocast(self.device):
            return self.backward(*saved, *cotangents)

    def snapshot(self, inputs: Sequence[Tensor]) -> tuple[list[Tensor], RandomState | None]:
        """Save the inputs and the random state before `run`, so that `eagerly` can repeat the call."""
        changing = range(len(inputs)) if self._mutated is None else self._mutated
        kept = [x.clone() if i in changing and not x.requires_grad else x for i, x in enumerate(inputs)]
        return kept, (torch.get_rng_state(), get_device_states(*inputs)) if self._draws else None

    def eagerly(self, inputs: Sequence[Tensor], random_state: RandomState | None) -> Sequence[Tensor]:
        """Compute the outputs again without compiled code, so that they have higher derivatives too."""
        autocast = nullcontext() if self._autocast is None else torch.autocast(self.device, self._autocast)
        if random_state is None:
            with autocast:
                return self._function(*inputs)
        on_cpu, (devices, on_devices) = random_state
        with torch.random.fork_rng(devices, device_type=self.device), autocast:
            torch.set_rng_state(on_cpu)
            set_device_states(devices, on_devices, device_type=self.device)
            return self._function(*inputs)

    def _compile(self, module: fx.GraphModule) -> Callable[..., Sequence[Tensor]]:
        options = {
            "fallback_random": True,  # so that dropout draws the same numbers as in eager mode
            "cpp_wrapper": self.device == "cpu",  # the many small calls of a step are made from C++
        }
        with torch.no_grad(), without_autocast(self.device):
            return compile_with_inductor(module, _examples(module), options)


def _examples(module: fx.GraphModule) -> list[Any]:
    fakes = [node.meta["val"] for node in module.graph.find_nodes(op="placeholder")]
    return [torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=x.device) for x in fakes]


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, *inputs: Tensor) -> tuple[Tensor, ...]:
        plan = kernel.split
        before, ctx.random_state = kernel.snapshot(inputs)
        values = kernel.run(inputs)
        outputs = tuple(values[len(inputs) : len(inputs) + plan.output_count])
        ctx.kernel = kernel
        ctx.save_for_backward(*[values[i] for i in plan.saved], *before)
        ctx.mark_non_differentiable(*[x for i, x in enumerate(outputs) if i not in plan.differentiable])
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
        kernel: Kernel = ctx.kernel
        grads: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        if all(grad is None for grad in grad_outputs):
            return tuple(grads)
        tensors, count = ctx.saved_tensors, len(kernel.split.saved)
        if torch.is_grad_enabled():
            inputs = [x.clone() for x in tensors[count:]]  # cloning keeps each derivative partial
            outputs = zip(kernel.eagerly(inputs, ctx.random_state), grad_outputs, strict=True)
            roots, weights = zip(*((x, grad) for x, grad in outputs if grad is not None), strict=True)
            wanted = [inputs[i] for i in kernel.split.with_gradient]
            results = torch.autograd.grad(roots, wanted, weights, create_graph=True, allow_unused=True)
        else:
            results = kernel.pull_back(tensors[:count], grad_outputs)
        for i, grad in zip(kernel.split.with_gradient, results, strict=True):
            grads[1 + i] = grad
        return tuple(grads)
