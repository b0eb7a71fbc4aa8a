"""Draws the figure of docs/aca.md: `python -m benchmarks.aca_figure`, from the repository's root."""

from itertools import pairwise

import torch
from matplotlib.figure import Figure

from nodeflow import Solver, solve

PATH = "docs/figures/aca.png"
END = 4.0
KEPT = 3  # the steps whose graphs fit the budget in the figure's last row
BLUE, ORANGE, RED, GREY = "#0072b2", "#e69f00", "#c0392b", "#777777"


def logistic(t, z):
    return 3 * z * (1 - z)


def attempts_of_a_solve():
    """The accepted points (t, z), and each rejected attempt as a pair of points."""
    calls = []

    def field(t, z):
        calls.append((float(t), float(z)))
        return logistic(t, z)

    start = torch.tensor(0.02, dtype=torch.float64)
    solution = solve(field, start, [0, END], Solver("rk23", rtol=0, atol=6e-3, first_step=1.5))
    accepted, rejected = calls[:1], []
    for point in calls[3::3]:  # rk23's third evaluation is at the end of its attempt
        if torch.isclose(solution.step_times, start.new_tensor(point[0])).any():
            accepted.append(point)
        else:
            rejected.append((accepted[-1], point))
    assert (len(accepted) - 1, len(rejected)) == (solution.stats.accepted, solution.stats.rejected)
    return accepted, rejected


def draw_solve(axes, accepted, rejected):
    times = torch.linspace(0, END, 200, dtype=torch.float64)
    exact = solve(logistic, times.new_tensor(accepted[0][1]), times).z
    axes.plot(times, exact, color=GREY, linewidth=1, label="Exact solution")
    axes.plot(*zip(*accepted, strict=True), "o-", color=BLUE, label="Accepted step", zorder=3)
    for i, attempt in enumerate(rejected):
        label = None if i else "Rejected attempt: its graph is deleted"
        axes.plot(*zip(*attempt, strict=True), "x--", color=RED, markevery=[1], label=label)
    for i, point in enumerate(accepted):
        axes.annotate(f"$z_{{{i}}}$", point, xytext=(3, -15), textcoords="offset points", color=BLUE)
    axes.set(title="The forward pass chooses the steps", ylabel="State $z$", yticks=[], ymargin=0.14)
    axes.tick_params(bottom=False)
    axes.legend(loc="lower right", frameon=False)


def draw_backward_pass(axes, times):
    for y, kept in ((1, 0), (0, KEPT)):
        for i, (t0, t1) in enumerate(pairwise(times)):
            colour, text = (ORANGE, "graph\nkept") if i < kept else ("#d6e9f5", "replay")
            axes.barh(y, t1 - t0, 0.5, left=t0, color=colour, edgecolor="white", linewidth=2)
            axes.text((t0 + t1) / 2, y, text, ha="center", va="center", fontsize=8)
        axes.plot(times[kept:], [y - 0.25] * len(times[kept:]), "o", color=BLUE)
    arrow = {"arrowstyle": "->", "color": "black"}
    axes.annotate("", (0, 1.5), (END, 1.5), arrowprops=arrow)
    axes.text(END / 2, 1.56, r"The adjoint $\lambda$ moves backwards. Dots are checkpoints.", ha="center")
    axes.set(title="The backward pass goes over the same steps", ylim=(-0.5, 1.9))
    axes.set_yticks([1, 0], ["Budget 0\n(the paper)", f"A budget for\n{KEPT} graphs"])
    axes.set_xticks(times, [f"$t_{{{i}}}$" for i in range(len(times))])
    axes.tick_params(left=False)


def main(path=PATH):
    accepted, rejected = attempts_of_a_solve()
    figure = Figure(figsize=(8.5, 5.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    draw_solve(above, accepted, rejected)
    draw_backward_pass(below, [t for t, _ in accepted])
    above.set_xlim(-0.2, END + 0.1)
    above.spines[["top", "right"]].set_visible(False)
    below.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main()
