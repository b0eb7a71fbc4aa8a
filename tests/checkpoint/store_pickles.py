"""Saves whole models as `torch.save(model)` does: `python -m tests.checkpoint.store_pickles`.

A pickle names the module of every class in it. These stand for those that users have, so one that exists is
never written again.
"""

import contextlib
import hashlib
import json
import tempfile
from pathlib import Path

import torch
from torch import nn

from nodeflow import ODEBlock, Solver, Tableau, data, networks, tasks
from tests.checkpoint.stand_ins import InfusedDrug, write_data
from tests.tiny import own_trainer

HERE = Path(__file__).resolve().parent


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


def trained(task, make_data):
    """The task after one epoch on the stored runs' data, and that data."""
    with tempfile.TemporaryDirectory() as root, contextlib.chdir(root):
        write_data(Path())
        own_trainer(root, limit_train_batches=2).fit(task, module := make_data())
    task.trainer = None  # which holds this machine's paths
    return task, module


def infusion():
    conditions = {"covariates": ["weight"], "inputs": {"pump": "hold"}, "impulses": ["dose"]}
    task, table = trained(
        tasks.ODEFit(InfusedDrug(), solver=Solver("auto", 1e-6, 1e-6)),
        lambda: data.TrajectoryTable("doses.csv", id_column="id", value_columns=["conc"], **conditions),
    )
    return task, (table.training[1],)


def long_record():
    task, table = trained(
        tasks.SeriesFit(small_latent("gru"), residual_process=True),
        lambda: data.SeriesTable("sensors.csv", split_by="time", window=12, batch_size=4),
    )
    return task, (next(iter(table.val_dataloader())),)


def photos():
    network = networks.NODE18(3, 3, 1)
    task, _ = trained(
        tasks.Classifier(network), lambda: data.ImageFolder("photos", image_size=8, batch_size=4)
    )
    return task, (torch.rand(2, 3, 10, 14),)


def stiff_block():
    solver = Solver("rodas5p", 1e-8, 1e-8, per_sample=True, graph_budget_mb=0)
    block = ODEBlock(networks.LotkaVolterra().double().dynamics, solver)
    block(z0 := torch.tensor([[30.0, 4.0], [5.0, 20.0]], dtype=torch.float64))
    return block, (z0,)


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
# From the second release: what makes a model together with its inputs, and the method that takes them.
WITH_DATA = {
    "infusion": (infusion, "rollout"),
    "long_record": (long_record, "curve_and_band"),
    "photos": (photos, "classify"),
    "stiff_block": (stiff_block, "forward"),
}
NAMES = [*MODELS, *WITH_DATA]


def outputs(name, model, inputs):
    torch.manual_seed(0)
    with torch.no_grad():
        return getattr(model.eval(), WITH_DATA[name][1] if name in WITH_DATA else "__call__")(*inputs)


def path_of(name):
    return HERE / f"pickled_{2 if name in WITH_DATA else 1}/{name}.pt"


def checksum(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def checksums_beside(path):
    return json.loads(path.with_name("sha256.json").read_text())


if __name__ == "__main__":
    for name in NAMES:
        if not (path := path_of(name)).exists():
            torch.manual_seed(0)
            model, inputs = WITH_DATA[name][0]() if name in WITH_DATA else (make() for make in MODELS[name])
            torch.save((model, inputs, outputs(name, model, inputs)), path)
            checksums = checksums_beside(path) | {name: checksum(path)}
            path.with_name("sha256.json").write_text(json.dumps(checksums, indent=2) + "\n")
