"""diffrax under `jit`, on the same fields written in JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.solvers.contenders import Contender
from benchmarks.solvers.workloads import Workload, predator_slopes, robertson_slopes, van_der_pol_slopes

_EVALUATIONS_PER_ATTEMPT = {"dopri5": 6, "heun_euler": 2}
_gradients: dict[str, Callable[..., Any]] = {}  # so that other tolerances need no new compilation


def diffrax(workload: Workload) -> Contender:
    import jax

    double, attempts = workload.z0.dtype == torch.float64, 0
    gradient = _gradients.setdefault(workload.name, jax.jit(jax.grad(_loss(workload), has_aux=True)))
    with jax.enable_x64(double):
        inputs = [jax.numpy.asarray(x.detach().numpy()) for x in (workload.z0, *workload.field.parameters())]
        tolerances = jax.numpy.asarray([workload.rtol, workload.atol])

    def run() -> Tensor:
        nonlocal attempts
        with jax.enable_x64(double):
            grads, attempts = gradient(inputs, tolerances)
        return torch.from_numpy(np.concatenate([np.ravel(grad) for grad in grads]))

    def evaluations() -> int:
        """A compiled loop cannot count, so this is the forward solve's count, from its attempts."""
        return 0 if workload.stiff else 2 + int(attempts) * _EVALUATIONS_PER_ATTEMPT[workload.method]

    return Contender(run, evaluations, lambda: "XLA")


def _loss(workload: Workload) -> Callable[..., Any]:
    import diffrax
    import jax

    field, t = _FIELDS.get(workload.name, _mlp), workload.t.numpy()
    method = {"dopri5": diffrax.Dopri5, "heun_euler": diffrax.Heun, "rodas5p": diffrax.Kvaerno5}[
        workload.method
    ]

    def solve(z0: Any, parameters: list[Any], tolerances: Any) -> tuple[Any, Any]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, z, parameters: field(jax, z, parameters)),
            method(),
            t0=t[0],
            t1=t[-1],
            dt0=None,
            y0=z0,
            args=parameters,
            saveat=diffrax.SaveAt(t1=True) if workload.end_only else diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(rtol=tolerances[0], atol=tolerances[1]),
        )
        return solution.ys, solution.stats["num_steps"]

    def loss(inputs: list[Any], tolerances: Any) -> tuple[Any, Any]:
        z0, *parameters = inputs
        if z0.ndim == 4:  # XLA's CPU convolutions want the channels last
            z0 = z0.transpose(0, 2, 3, 1)
            parameters = [p.transpose(2, 3, 1, 0) if p.ndim == 4 else p for p in parameters]
        z, attempts = (jax.vmap(solve, (0, 0, None)) if workload.per_sample else solve)(
            z0, parameters, tolerances
        )
        return (z**2).mean(), attempts.max()

    return loss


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


_FIELDS: dict[str, Callable[..., Any]] = {
    "orbit": _gravity,
    "conv": _convolutions,
    "predator": lambda jax, z, p: jax.numpy.stack(predator_slopes(z, p[0])),
    "ensemble": lambda jax, z, p: jax.numpy.stack(van_der_pol_slopes(z, p[0])),
    "robertson": lambda jax, z, p: jax.numpy.stack(robertson_slopes(z, jax.numpy.exp(p[0]))),
}
