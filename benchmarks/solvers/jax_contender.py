"""diffrax under `jit`, on the same fields written in JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.solvers.contenders import Contender
from benchmarks.solvers.workloads import Workload


def diffrax(workload: Workload) -> Contender:
    import diffrax
    import jax

    double = workload.z0.dtype == torch.float64
    field = {"orbit": _gravity, "conv": _convolutions}.get(workload.name, _mlp)
    method = diffrax.Dopri5() if workload.method == "dopri5" else diffrax.Heun()
    t = workload.t.numpy()

    def loss(inputs: list[Any]) -> tuple[Any, Any]:
        z0, *parameters = inputs
        if z0.ndim == 4:  # XLA's CPU convolutions want the channels last
            z0, *parameters = (
                z0.transpose(0, 2, 3, 1),
                *(p.transpose(2, 3, 1, 0) if p.ndim == 4 else p for p in parameters),
            )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, z, parameters: field(jax, z, parameters)),
            method,
            t0=t[0],
            t1=t[-1],
            dt0=None,
            y0=z0,
            args=parameters,
            saveat=diffrax.SaveAt(t1=True) if workload.end_only else diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(rtol=workload.rtol, atol=workload.atol),
        )
        return (solution.ys**2).mean(), solution.stats["num_steps"]

    gradient: Callable[..., Any] = jax.jit(jax.grad(loss, has_aux=True))
    with jax.enable_x64(double):
        inputs = [jax.numpy.asarray(x.detach().numpy()) for x in (workload.z0, *workload.field.parameters())]

    attempts = 0

    def run() -> Tensor:
        nonlocal attempts
        with jax.enable_x64(double):
            grads, attempts = gradient(inputs)
        return torch.from_numpy(np.concatenate([np.ravel(grad) for grad in grads]))

    # A compiled loop cannot count, so this is the forward solve's count, from its attempts.
    return Contender(run, lambda: 2 + int(attempts) * (6 if workload.method == "dopri5" else 2))


def _mlp(jax: Any, z: Any, parameters: list[Any]) -> Any:
    for i in range(0, len(parameters), 2):
        z = (jax.numpy.tanh(z) if i else z) @ parameters[i].T + parameters[i + 1]
    return z


def _gravity(jax: Any, z: Any, parameters: list[Any]) -> Any:
    offset = z[0][None] - z[0][:, None]
    pull = parameters[0] * ((offset**2).sum(-1) + jax.numpy.eye(3)) ** -1.5
    return jax.numpy.stack([z[1], (pull[..., None] * offset).sum(1)])


def _convolutions(jax: Any, z: Any, parameters: list[Any]) -> Any:
    for kernel, scale, shift in (parameters[:3], parameters[3:]):
        z = jax.lax.conv_general_dilated(
            z, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
        )
        z = jax.nn.relu((z - z.mean((0, 1, 2))) * jax.lax.rsqrt(z.var((0, 1, 2)) + 1e-5) * scale + shift)
    return z
