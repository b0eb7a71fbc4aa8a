"""The same problems with `least_squares` over `solve_ivp`: logarithms as unknowns, and finite differences."""

import time
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares


class Fit(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    sum_of_squares: float
    seconds: float


def states(field, start, times, method="RK45"):
    """At `times`, the first of which is that of `start`."""
    inner = times if len(times) > 2 else None
    found = solve_ivp(field, (times[0], times[-1]), start, method, inner, rtol=1e-8, atol=1e-10).y.T
    return found if len(times) > 2 else found[[0, -1]]


def flu(table):
    days, counts = table.to_numpy().T

    def residuals(beta, gamma):
        def field(t, z):
            return [-beta * z[0] * z[1] / 763, beta * z[0] * z[1] / 763 - gamma * z[1]]

        return states(field, [762, 1], days)[1:, 1] - counts[1:]

    return residuals, [1, 0.2]


def pinene(table):
    minutes, shares = table.to_numpy()[:, 0], table.to_numpy()[:, 1:]

    def residuals(k1, k2, k3, k4, k5):
        def field(t, z):
            a, _, c, _, e = z
            return [-(k1 + k2) * a, k1 * a, k2 * a - (k3 + k4) * c + k5 * e, k3 * c, k4 * c - k5 * e]

        return (states(field, shares[0], minutes) - shares).ravel()

    return residuals, [1e-4] * 5


def theoph(table):
    subjects = [rows[["Time", "Dose", "conc"]].to_numpy().T for _, rows in table.groupby("Subject")]

    def residuals(ka, ke, volume):
        def field(t, z):
            return [-ka * z[0], ka * z[0] - ke * z[1]]

        return np.hstack([states(field, [dose[0], 0], t)[:, 1] / volume - seen for t, dose, seen in subjects])

    return residuals, [1, 0.1, 1]


def phenobarb(table):
    infants = [rows[["time", "dose", "conc", "Wt"]].to_numpy() for _, rows in table.groupby("Subject")]

    def residuals(clearance, volume):
        errors = []
        for rows in infants:
            amount, before = 0.0, rows[0, 0]
            for now, dose, seen, weight in rows:
                if now > before:
                    amount = states(lambda t, z: -clearance / volume * z, [amount], [before, now])[-1, 0]
                if not np.isnan(seen):
                    errors.append(amount / (volume * weight) - seen)
                amount, before = amount + (0 if np.isnan(dose) else dose), now
        return np.array(errors)

    return residuals, [0.01, 2]


def tclab(table):
    seconds, power, seen = table[["Time", "Q1", "T1"]].to_numpy().T
    edges = np.unique([0, *np.flatnonzero(np.diff(power)) + 1, len(power) - 1])

    def residuals(loss, lag, gain):
        path = [np.array([22.2, 22.2])]
        for first, last in pairwise(edges):

            def field(t, z, held=power[first]):
                return [loss * (22.2 - z[0]) + gain * held, lag * (z[0] - z[1])]

            path += [*states(field, path[-1], seconds[first : last + 1])[1:]]
        return np.array(path)[:, 1] - seen

    return residuals, [0.01, 0.1, 0.01]


def boehm(table, method):
    minutes, seen = table.to_numpy()[:, 0], table.to_numpy()[:, 1:]

    def residuals(decay, out_ab, out_aa, in_ab, in_aa, phos):
        def field(t, z):
            a, b, ab, aa, bb, n_ab, n_aa, n_bb = z
            k, r = 1.25e-7 * phos * np.exp(-decay * t), 0.45 / 1.4
            return [
                -k * a * (2 * a + b) + r * (2 * out_aa * n_aa + out_ab * n_ab),
                -k * b * (2 * b + a) + r * (2 * out_aa * n_bb + out_ab * n_ab),
                *(k * a * b - in_ab * ab, k * a * a - in_aa * aa, k * b * b - in_aa * bb),
                *(in_ab * ab / r - out_ab * n_ab, in_aa * aa / r - out_aa * n_aa),
                in_aa * bb / r - out_aa * n_bb,
            ]

        start = [207.6 * 0.693, 207.6 * 0.307, *[0] * 6]
        a, b, ab, aa, bb = states(field, start, minutes, method).T[:5]
        active_a, active_b = ab + 2 * 0.107 * aa, ab + 2 * 0.893 * bb
        all_a, all_b = active_a + 0.107 * a, active_b + 0.893 * b
        return (
            100 * np.column_stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)]) - seen
        ).ravel()

    return residuals, [0.01, 1e-3, 0.01, 0.01, 1e4, 1e4]


PROBLEMS = {problem.__name__: problem for problem in (flu, pinene, theoph, phenobarb, tclab, boehm)}


def fit(name, path, stiff_method):
    residuals, guess = PROBLEMS[name](pd.read_csv(path), *[stiff_method] * (name == "boehm"))
    bounds = np.log([1e-5, 1e5]) if name == "boehm" else (-np.inf, np.inf)
    began = time.process_time()
    result = least_squares(lambda logarithms: residuals(*np.exp(logarithms)), np.log(guess), bounds=bounds)
    seconds, values = time.process_time() - began, np.exp(result.x)
    variance = 2 * result.cost / (len(result.fun) - len(values))
    errors = values * np.sqrt(variance * np.linalg.pinv(result.jac.T @ result.jac).diagonal())
    return Fit(values, errors, 2 * result.cost, seconds)
