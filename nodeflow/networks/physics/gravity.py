"""Models of point masses, from full knowledge of the law to none.

The ODEs' state is a vector of x, y and z of each body in turn, followed by the velocities in the same order.
"""

import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor, nn

from nodeflow import ODEBlock
from nodeflow.networks.checks import check_positive


class Gravity(ODEBlock):
    """Newton's law of gravitation for any number of bodies, whose masses are to be learned.

    Args:
        masses: The guess from which a fit starts. By default it is 1 for each body.
        bodies: The number of bodies.
        gravity: The gravitational constant.
    """

    positive_parameters = ("masses",)
    diagonal: Tensor

    def __init__(self, masses: list[float] | None = None, bodies: int = 3, gravity: float = 1.0) -> None:
        super().__init__()
        check_positive(bodies=bodies)
        masses = masses or [1.0] * bodies
        if len(masses) != bodies:
            raise ValueError(f"There are {bodies} bodies, but the network's masses are {masses}.")
        self.bodies, self.gravity = bodies, gravity
        self.masses = nn.Parameter(torch.tensor(masses, dtype=torch.float64))
        self.register_buffer("diagonal", torch.eye(bodies, dtype=torch.float64), persistent=False)

    def dynamics(self, t: Tensor, z: Tensor) -> Tensor:
        positions, velocities = z.chunk(2, -1)
        positions = positions.unflatten(-1, (1, self.bodies, 3))
        gaps = positions - positions.transpose(-2, -3)
        # A body's gap to itself is zero, so any finite distance there removes the term.
        pulls = self.masses * ((gaps * gaps).sum(-1) + self.diagonal) ** -1.5
        accelerations = (pulls.unsqueeze(-1) * gaps).sum(-2).flatten(-2)
        return torch.cat([velocities, self.gravity * accelerations], -1)


class AugmentedPositions(nn.Module):
    """The positions and, for each pair of bodies, their gap divided by its length to the powers 0 to 3."""

    pairs: Tensor
    powers: Tensor

    def __init__(self, bodies: int) -> None:
        super().__init__()
        first, second = torch.triu_indices(bodies, bodies, 1)
        # Each pair appears once, since the reverse gap is the negative and adds nothing to a linear layer.
        self.register_buffer("pairs", torch.eye(bodies)[first] - torch.eye(bodies)[second], persistent=False)
        self.register_buffer("powers", torch.arange(4.0).view(4, 1, 1) / -2, persistent=False)
        self.features = 3 * bodies + 12 * len(first)

    def forward(self, positions: Tensor) -> Tensor:
        gaps = self.pairs @ positions.unflatten(-1, (1, -1, 3))
        scaled = gaps * (gaps * gaps).sum(-1, keepdim=True) ** self.powers
        return torch.cat([positions, scaled.flatten(-3)], -1)


class GravityNODE(ODEBlock):
    """A neural ODE whose accelerations are one fully connected layer on the positions and their gaps.

    The layer's weights are the sum of a part that treats x, y and z alike and sees only the gaps, and a free
    part that is scaled down. That sum can be any layer, but the fit tries the symmetric ones first.

    Args:
        bodies: The number of bodies.
        asymmetry: The scale of the free part.
        regression: Start from a regression on the data's accelerations, which needs dense, exact
            positions. Otherwise start from almost no force.
    """

    def __init__(self, bodies: int = 3, asymmetry: float = 0.01, regression: bool = True) -> None:
        super().__init__()
        check_positive(bodies=bodies)
        self.bodies, self.asymmetry, self.regression = bodies, asymmetry, regression
        self.augment = AugmentedPositions(bodies)
        self.symmetric = nn.Linear(self.augment.features // 3 - bodies, bodies, bias=False)
        self.free = nn.Linear(self.augment.features, 3 * bodies)
        nn.init.normal_(self.symmetric.weight, std=0.01)
        nn.init.zeros_(self.free.weight)
        nn.init.zeros_(self.free.bias)

    @torch.no_grad()
    def guess_parameters(self, times: Tensor, values: Tensor) -> None:
        """Set the symmetric part by least squares on the curvature of a spline through the positions."""
        if not self.regression:
            return
        positions = values[:, : 3 * self.bodies]
        if len(times) < 8 or not positions.isfinite().all():
            raise ValueError(
                "The regression needs all positions at 8 or more times. Set regression to false."
            )
        t, x = times.numpy(), positions.numpy()
        fine, rough = (torch.tensor(make_interp_spline(t, x, degree)(t, 2)) for degree in (7, 5))
        # Splines cannot follow a close encounter, so give less weight to times where two degrees disagree.
        error = (fine - rough).norm(dim=1)
        weights = 1 / (error + error.median() + 1e-12).view(-1, 1, 1)
        gaps = self._gaps(self.augment(positions.to(self.free.weight.device))).cpu()
        inputs, targets = ((weights * part).mT.flatten(0, 1) for part in (gaps, fine.unflatten(1, (-1, 3))))
        self.symmetric.weight.copy_(torch.linalg.lstsq(inputs, targets, driver="gelsd").solution.T)

    def dynamics(self, t: Tensor, z: Tensor) -> Tensor:
        positions, velocities = z.chunk(2, -1)
        features = self.augment(positions)
        symmetric = (self.symmetric.weight @ self._gaps(features)).flatten(-2)
        return torch.cat([velocities, symmetric.add(self.free(features), alpha=self.asymmetry)], -1)

    def _gaps(self, features: Tensor) -> Tensor:
        return features[..., 3 * self.bodies :].unflatten(-1, (-1, 3))


class OrbitLSTM(nn.Module):
    """An LSTM that reads positions and gives the velocity that leads to the next ones.

    Args:
        bodies: The number of bodies.
        hidden_size: The size of the hidden state.
        augmented: Also feed it the gaps between the bodies, over powers of their lengths.
    """

    def __init__(self, bodies: int = 3, hidden_size: int = 64, augmented: bool = False) -> None:
        super().__init__()
        check_positive(bodies=bodies, hidden_size=hidden_size)
        self.bodies = bodies
        self.augment = AugmentedPositions(bodies) if augmented else None
        inputs = self.augment.features if self.augment else 3 * bodies
        self.lstm = nn.LSTM(inputs, hidden_size, batch_first=True)
        self.head = nn.Linear(hidden_size, 3 * bodies)

    def forward(
        self, positions: Tensor, memory: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """Velocities for positions [batch, time, 3 * bodies], and the memory to go on from."""
        if positions.shape[-1] != 3 * self.bodies:
            raise ValueError(
                f"OrbitLSTM takes x, y and z of {self.bodies} bodies, but the data has {positions.shape[-1]} "
                "observed columns. Change bodies, or the data's columns."
            )
        hidden, after = self.lstm(self.augment(positions) if self.augment else positions, memory)
        return self.head(hidden), after
