"""What an ODE layer does: it moves two tangled classes apart. Draws moons.png, the README's picture."""

import torch
from matplotlib.figure import Figure
from sklearn.datasets import make_moons
from torch import nn

from nodeflow import ODEBlock, Solver


class Flow(ODEBlock):
    def __init__(self):
        super().__init__(solver=Solver("rk23", rtol=1e-2, atol=1e-2))
        self.net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))

    def dynamics(self, t, z):
        return self.net(z)


def train(points, labels, updates):
    flow = Flow()
    optimizer = torch.optim.Adam(flow.parameters(), lr=0.05)
    for _ in range(updates):
        end = flow(points)
        # The class is the sign of the height, and points should travel no further than they must.
        loss = nn.functional.binary_cross_entropy_with_logits(-6 * end[:, 1], labels)
        optimizer.zero_grad()
        (loss + 0.03 * (end - points).square().mean()).backward()
        optimizer.step()
    return flow


def draw(paths, labels, path):
    colours = ["C1" if label else "C0" for label in labels]
    figure = Figure(figsize=(9, 2.2), layout="constrained")
    start, middle, finish = panels = figure.subplots(1, 3, sharex=True, sharey=True)
    start.scatter(*paths[0].T, c=colours, s=9)
    for own, colour in zip(paths.unbind(1), colours, strict=True):
        middle.plot(*own.T, color=colour, linewidth=0.6)
    middle.scatter(*paths[-1].T, c=colours, s=3)
    finish.scatter(*paths[-1].T, c=colours, s=9)
    finish.axhline(0, color="grey", linestyle="--")
    for panel, title in zip(
        panels, ("Input, at t = 0", "Following dz/dt = f(t, z)", "Output, at t = 1"), strict=True
    ):
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=110)


def main(updates=150, path="moons.png"):
    torch.manual_seed(0)
    points, labels = (torch.tensor(x).float() for x in make_moons(160, noise=0.07, random_state=0))
    points = 1.5 * (points - points.mean(0))
    paths = train(points, labels, updates).trajectory(points, torch.linspace(0, 1, 30)).detach()
    draw(paths, labels, path)
    return ((paths[-1, :, 1] < 0) == labels).float().mean()


if __name__ == "__main__":
    print(f"{main():.0%} of the points end on their own side. See moons.png.")
