"""Saves whole models as `torch.save(model)` does: `python -m tests.checkpoint.store_pickles`.

A pickle names the module of every class in it. These stand for those that users have, so one that exists is
never written again.
"""

import hashlib
import json
import tempfile
from pathlib import Path

import torch
from torch import nn

from nodeflow import ODEBlock, Solver, Tableau, data, networks, tasks
from tests.tiny import own_trainer

PICKLES = Path(__file__).resolve().parent / "pickled_1"
CHECKSUMS = PICKLES / "sha256.json"


def images():
    return (torch.rand(2, 1, 8, 8),)


def series():
    return torch.rand(2, 5).cumsum(1), torch.randn(2, 5, 1), torch.ones(2, 5, 1, dtype=torch.bool)


def orbits():
    return (torch.randn(18, dtype=torch.float64),)


def populations():
    return (torch.tensor([30.0, 4.0]),)


def own_tableau():
    ralston = Tableau(a=[[], [2 / 3]], b=[1 / 4, 3 / 4], order=2, b_embedded=[1, 0], name="ralston")
    block = ODEBlock(networks.LotkaVolterra().dynamics, Solver(ralston, rtol=1e-3, warm_start=True))
    block.trajectory(*populations(), [0.0, 0.3, 1.0])  # which leaves statistics and an interpolant behind
    return nn.Sequential(block)


def fitted():
    task = tasks.ODEFit(networks.Gravity(), solver=Solver("rk4", step_size=0.25))
    with tempfile.TemporaryDirectory() as root:
        own_trainer(root).fit(task, data.ThreeBody(points=30, horizon=0.1))
    return task


def small_latent(encoder):
    return networks.LatentODE(latent_size=3, encoder=encoder, encoder_size=3, width=3)


MODELS = {
    "own_tableau": (own_tableau, populations),
    "node18": (lambda: networks.NODE18(3, 1, 1), images),
    "resnet18": (lambda: networks.ResNet18(3, 1, 1), images),
    "latent_ode": (lambda: small_latent("ode_rnn"), series),
    "rnn": (lambda: networks.GapRNN(hidden_size=3), series),
    "gru_d": (lambda: networks.GRUD(hidden_size=3), series),
    "ode_rnn": (lambda: networks.ODERNN(hidden_size=3, width=3), series),
    "gravity_node": (lambda: networks.GravityNODE().double(), orbits),
    "neural_term": (lambda: networks.WithNeuralTerm(networks.LotkaVolterra(), 3, 0.1, [9, 9]), populations),
    "classifier": (lambda: tasks.Classifier(networks.NODE18(3, 1, 1), solver=Solver("rk23")), images),
    "series_fit": (lambda: tasks.SeriesFit(small_latent("gru"), residual_process=True), series),
    "ode_fit": (fitted, orbits),
    "next_step": (lambda: tasks.NextStepFit(networks.OrbitLSTM(3, 3, True)), lambda: (torch.randn(1, 4, 9),)),
}


def outputs(model, inputs):
    torch.manual_seed(0)
    with torch.no_grad():
        return model.eval()(*inputs)


def checksum(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


if __name__ == "__main__":
    PICKLES.mkdir(exist_ok=True)
    checksums = json.loads(CHECKSUMS.read_text()) if CHECKSUMS.exists() else {}
    for name, (make_model, make_inputs) in MODELS.items():
        if name not in checksums:
            torch.manual_seed(0)
            model, inputs = make_model(), make_inputs()
            torch.save((model, inputs, outputs(model, inputs)), PICKLES / f"{name}.pt")
            checksums[name] = checksum(PICKLES / f"{name}.pt")
    CHECKSUMS.write_text(json.dumps(checksums, indent=2) + "\n")
