"""The test's scores in words: the model beside the baselines."""

from collections.abc import Mapping

_KIND_LABELS = {"rows": "single rows", "gaps": "gaps", "forecasts": "forecasts"}
_BASELINES = {
    "mse_linear": "linear interpolation",
    "mse_spline": "a cubic spline",
    "mse_last_value": "the last value",
    "mse_last_cycle": "the last cycle",
    "mse_constant": "the training mean",
}
_LINES = {"mse": "the model", "mse_decoder": "its network alone", **_BASELINES}


def report(scores: Mapping[str, float], percent: int) -> str:
    """A table of the scores test/KIND/NAME, and for each kind a comparison with the best baseline."""
    columns = {
        label: {
            name: scores[key] for name in (*_LINES, "coverage") if (key := f"test/{kind}/{name}") in scores
        }
        for kind, label in _KIND_LABELS.items()
        if f"test/{kind}/mse" in scores
    }
    if not columns:
        return ""
    table = [("Mean squared error of", list(columns))]
    for name, label in _LINES.items():
        if any(name in column for column in columns.values()):
            cells = [f"{column[name]:.3g}" if name in column else "-" for column in columns.values()]
            table.append((f"  {label}", cells))
    table.append((f"Inside the {percent}% band", [f"{own['coverage']:.0%}" for own in columns.values()]))
    lines = [f"{label:<24}" + "".join(f"{cell:>13}" for cell in cells) for label, cells in table]
    return "\n".join([*lines, *(_verdict(name, column) for name, column in columns.items())])


def _verdict(name: str, column: Mapping[str, float]) -> str:
    best = min((key for key in _BASELINES if key in column), key=column.__getitem__)
    ratio = (column["mse"] + 1e-12) / (column[best] + 1e-12)
    outcome = "ties" if abs(ratio - 1) < 0.005 else "wins" if ratio < 1 else "LOSES"
    rival = f"{_BASELINES[best]}, the best simple method"
    return f"On {name} the model {outcome}: {ratio:.3g} times the error of {rival}."
