"""Random systems of several kinds. A seed decides the kind, the coefficients and the solver's settings.

Each field is written for both NumPy and torch, which it gets as `xp`. Its parameters may have leading
dimensions, so that the reference can move all of them at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

METHODS = ("dopri5", "tsit5", "dopri8", "rk23", "heun_euler", "fehlberg2", "rodas5p", "auto")
STATES, HIDDEN = 3, 4

Parameters = dict[str, Any]
Draw = tuple[Callable[..., Any], np.ndarray, Parameters]  # a field, its first state and its parameters


@dataclass(frozen=True)
class System:
    seed: int
    kind: str
    field: Callable[..., Any]  # of (xp, t, z, **parameters)
    z0: np.ndarray
    parameters: dict[str, np.ndarray]
    times: np.ndarray
    weights: np.ndarray  # of each output after the first, in the loss
    method: str
    tolerance: float
    learns_start: bool

    def __str__(self) -> str:
        return (
            f"seed {self.seed}: {self.kind}, {self.method} at {self.tolerance:.0e} to t={self.times[-1]:.3g}"
        )


def _product(matrix: Any, vector: Any) -> Any:
    return (matrix * vector[..., None, :]).sum(-1)


def cubic(xp: Any, t: Any, z: Any, coupling: Any, source: Any, loss: Any) -> Any:
    return _product(coupling, z) + source - loss * z**3


def saturating(xp: Any, t: Any, z: Any, source: Any, linear: Any, square: Any, cube: Any) -> Any:
    return source - z * (linear + z * (square + z * cube))


def pendulum(xp: Any, t: Any, z: Any, pitch: Any, friction: Any, drive: Any, pace: Any) -> Any:
    angle, speed = z[..., :1], z[..., 1:]
    return xp.concatenate([speed, drive * xp.sin(pace * t) - pitch**2 * xp.sin(angle) - friction * speed], -1)


def van_der_pol(xp: Any, t: Any, z: Any, damping: Any) -> Any:
    x, v = z[..., :1], z[..., 1:]
    return xp.concatenate([v, damping * (1 - x * x) * v - x], -1)


def predators(xp: Any, t: Any, z: Any, growth: Any, crowding: Any, death: Any) -> Any:
    prey, hunters = z[..., :1], z[..., 1:]
    return xp.concatenate([prey * (growth - crowding * prey - hunters), hunters * (prey - death)], -1)


def following(xp: Any, t: Any, z: Any, rates: Any, coupling: Any, drive: Any, pace: Any) -> Any:
    """Each element relaxes, at the rate whose logarithm is given, to a target that the others move."""
    return xp.exp(rates) * (xp.tanh(_product(coupling, z)) + drive * xp.sin(pace * t) - z)


def spring(xp: Any, t: Any, z: Any, pitch: Any, damping: Any, pull: Any, pace: Any) -> Any:
    """A quick spring, whose anchor a slow element moves."""
    x, v, slow = z[..., :1], z[..., 1:2], z[..., 2:]
    force = xp.exp(2 * pitch) * (pull * slow - x) - 2 * damping * xp.exp(pitch) * v
    return xp.concatenate([v, force, pace * (xp.cos(pace * t) - slow)], -1)


def with_a_new_term(xp: Any, t: Any, z: Any, coupling: Any, source: Any, weights: Any, pitches: Any) -> Any:
    new = weights[..., :1] * xp.sin(pitches[..., :1] * z) + weights[..., 1:] * xp.cos(pitches[..., 1:] * t)
    return _product(coupling, z) + source + new


def network(xp: Any, t: Any, z: Any, leak: Any, first: Any, bias: Any, last: Any) -> Any:
    return _product(last, xp.tanh(_product(first, z) + bias)) - leak * z


def _log_uniform(rng: Generator, low: float, high: float, size: int = 1) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _stable_matrix(rng: Generator, fastest: float = 5.0) -> np.ndarray:
    """Its symmetric part is negative, so it damps every state. Half of them also turn the state."""
    axes, turn = np.linalg.qr(rng.normal(size=(STATES, STATES)))[0], rng.normal(size=(STATES, STATES))
    return rng.integers(2) * (turn - turn.T) - axes * _log_uniform(rng, 0.05, fastest, STATES) @ axes.T


def damped(rng: Generator, end: float) -> Draw:
    parameters = {"coupling": _stable_matrix(rng), "source": rng.normal(size=STATES)}
    return cubic, rng.normal(size=STATES), parameters | {"loss": _log_uniform(rng, 0.05, 2, STATES)}


def oscillating(rng: Generator, end: float) -> Draw:
    match rng.integers(4):
        case 0:
            return van_der_pol, rng.normal(size=2), {"damping": _log_uniform(rng, 0.1, 5)}
        case 1:
            growth, death = _log_uniform(rng, 0.5, 2, 2)[:, None]
            parameters = {"growth": growth, "crowding": _log_uniform(rng, 0.01, 0.3), "death": death}
            return predators, rng.uniform(0.5, 2, 2), parameters
    parameters = {"pitch": _log_uniform(rng, 0.3, 5), "friction": _log_uniform(rng, 0.01, 1)}
    parameters |= {"drive": rng.integers(2) * rng.uniform(0, 0.3, 1), "pace": _log_uniform(rng, 0.1, 2)}
    return pendulum, rng.uniform(-1, 1, 2), parameters


def at_rest(rng: Generator, end: float) -> Draw:
    """Wholly or nearly at rest, or with one element at rest while the others move."""
    field, z0, parameters = damped(rng, end)
    size = np.full(STATES, rng.choice([0, 0, 1e-6, 1e-3]))
    if rng.random() < 0.4:
        size[1:], parameters["coupling"][0, 1:], parameters["coupling"][1:, 0] = 1, 0, 0
    return field, size * z0, parameters | {"source": size * parameters["source"]}


def settling(rng: Generator, end: float) -> Draw:
    linear, square = rng.integers(2, size=(2, 1)) * _log_uniform(rng, 0.1, 3, 2)[:, None]
    parameters = {"source": _log_uniform(rng, 0.3, 3), "linear": linear, "square": square}
    return (
        saturating,
        rng.integers(2) * rng.uniform(0, 2, 1),
        parameters | {"cube": _log_uniform(rng, 0.1, 3)},
    )


def _following(rng: Generator, end: float, low: float, high: float) -> Draw:
    rates = np.concatenate(
        [_log_uniform(rng, 0.1, 2), _log_uniform(rng, 0.5, high), _log_uniform(rng, low, high)]
    )
    parameters = {"rates": np.log(rates), "coupling": rng.normal(0, 0.4, (STATES, STATES))}
    parameters |= {"drive": rng.integers(2) * rng.normal(size=STATES), "pace": _log_uniform(rng, 1, 40) / end}
    return following, rng.normal(size=STATES), parameters


def mildly_stiff(rng: Generator, end: float) -> Draw:
    """A quick decay or a quick oscillation beside slow motion. Half of them start without a transient."""
    is_settled = rng.integers(2)
    if rng.integers(2):
        parameters = {"pitch": np.log(_log_uniform(rng, 3, 30)), "damping": _log_uniform(rng, 0.05, 1.5)}
        parameters |= {"pull": rng.uniform(0.1, 1, 1), "pace": _log_uniform(rng, 1, 40) / end}
        z0 = rng.normal(size=STATES)
        return (
            spring,
            np.array([parameters["pull"].item() * z0[2], 0, z0[2]]) if is_settled else z0,
            parameters,
        )
    field, z0, parameters = _following(rng, end, 10, 100)
    for _ in range(20 * is_settled):
        z0[1:] = np.tanh(parameters["coupling"] @ z0)[1:]
    return field, z0, parameters


def very_stiff(rng: Generator, end: float) -> Draw:
    return _following(rng, end, 1e3, 1e7)


def zero_term(rng: Generator, end: float) -> Draw:
    """An ordinary system with terms whose weights start at zero, or have hardly left it."""
    parameters = {"coupling": _stable_matrix(rng, 2.0), "source": rng.normal(size=STATES)}
    parameters["weights"] = rng.choice([0, 0, 1e-4]) * rng.normal(size=2)
    return with_a_new_term, rng.normal(size=STATES), parameters | {"pitches": _log_uniform(rng, 0.5, 8, 2)}


def small_network(rng: Generator, end: float) -> Draw:
    parameters = {"leak": _log_uniform(rng, 0.05, 2), "first": rng.normal(size=(HIDDEN, STATES))}
    parameters["bias"] = rng.normal(0, 0.5, HIDDEN)
    parameters["last"] = rng.choice([0, 0.7, 0.7]) * rng.normal(size=(STATES, HIDDEN))
    return network, rng.normal(size=STATES), parameters


KINDS = (damped, oscillating, at_rest, settling, mildly_stiff, very_stiff, zero_term, small_network)


def draw(seed: int) -> System:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    end = _log_uniform(rng, 1, 1000).item()
    field, z0, parameters = kind(rng, end)
    times = np.array([0, *np.sort(rng.uniform(0, end, rng.choice([0, 4]))), end])
    weights = rng.normal(size=(len(times) - 1, len(z0)))
    method = rng.choice(METHODS[-2:] if kind is very_stiff else METHODS).item()
    return System(
        seed,
        kind.__name__.replace("_", " "),
        field,
        z0,
        parameters,
        times,
        weights / np.linalg.norm(weights),
        method,
        tolerance=_log_uniform(rng, 1e-8, 1e-3).item(),
        learns_start=bool(rng.integers(2)),
    )
