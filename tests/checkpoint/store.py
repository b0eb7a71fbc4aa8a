"""Adds a tiny run of each task and DataModule to format_2: `python -m tests.checkpoint.store`.

The stored runs stand for those that users have, so one that exists is never written again.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

from nodeflow.checkpoint.file import FORMAT
from tests.checkpoint.stand_ins import FORMAT_1, FORMAT_2, write_data
from tests.command_line import run_cli

IMAGES = "digits.yaml --model.network.width=1 --data.batch_size=16 --trainer.limit_val_batches=1"
NO_MOMENTUM = "--model.scheduler=null --model.optimizer.momentum=0"  # which halves the file
SERIES = "series.yaml --data.path=series.csv --data.series_per_epoch=8 --data.batch_size=4"
LATENT = " ".join(f"--model.network.{size}=3" for size in ("latent_size", "encoder_size", "width"))
PAPER = (
    "--model.network.encoder=ode_rnn --model.residual_process=false --model.scheduler=DecayToFloor "
    "--model.scheduler.gamma=0.9 --model.scheduler.floor=0.001"
)
ORBITS = "--data.points=30 --data.horizon=0.1"
LSTM = f"{ORBITS} --model.network.hidden_size=3"
SHORT = "--model.optimizer.max_iter=2"
HARES = f"equations.yaml --data.path=hares.csv --data.id_column=site --data.test_fraction=0.2 {SHORT}"
EVERY_EPOCH = "--trainer.check_val_every_n_epoch=1"
HOPPER = f"hopper_quick.yaml {LATENT} --data.sequences=10 --data.batch_size=2 {EVERY_EPOCH}"
ADAPTIVE = "--model.solver.method=rk23 --model.solver.rtol=0.1 --model.solver.step_size=null"
SMALL = f"--model.network.width=1 --data.batch_size=4 {NO_MOMENTUM}"
FOLDER = f"image_folder.yaml {SMALL} --data.image_size=8"
# Nearly black images leave BatchNorm no variance, and adaptive steps would number thousands.
CAMERA = f"{FOLDER} --data.root=camera --data.grayscale=true --model.solver.step_size=0.5"
INPUTS = (
    "--data.path=doses.csv --data.id_column=id --data.value_columns=[conc] --data.covariates=[weight] "
    "--data.impulses=[dose] --data.inputs.pump=hold"
)
RECORD = "--data.path=sensors.csv --data.split_by=time"
STIFF = "--model.solver.method=rodas5p --model.solver.per_sample=true --model.solver.step_size=null"
LAW = "nodeflow.networks.LotkaVolterra"

RUNS = {
    "resnet18": f"{IMAGES} --config=resnet18.yaml",
    "resnet50": f"{IMAGES} --config=resnet50.yaml {NO_MOMENTUM}",
    "resnet101": f"{IMAGES} --config=resnet101.yaml {NO_MOMENTUM}",
    "latent_ode": f"{SERIES} {LATENT}",
    "latent_ode_paper": f"{SERIES} {LATENT} {PAPER}",
    "rnn": f"{SERIES} --config=rnn.yaml --model.network.hidden_size=3",
    "gru_d": f"{SERIES} --config=gru_d.yaml --model.network.hidden_size=3",
    "ode_rnn": f"{SERIES} --config=ode_rnn.yaml --model.network.hidden_size=3 --model.network.width=3",
    "gravity": f"three_body.yaml {ORBITS} {SHORT}",
    "gravity_node": f"three_body_node.yaml {ORBITS} {SHORT} --model.network.regression=false",
    "orbit_lstm": f"three_body_lstm.yaml {LSTM}",
    "orbit_lstm_aug": f"three_body_lstm_aug.yaml {LSTM}",
    "lotka_volterra": f"{HARES} --model.network={LAW}",
    "epidemic": "epidemic.yaml",
    "neural_term": f"{HARES} --model.network=nodeflow.networks.WithNeuralTerm --model.network.law={LAW}",
    "cifar10": f"cifar.yaml {SMALL} --data.root=cifar10",
    "cifar100": f"cifar100.yaml {SMALL} --data.root=cifar100",
    "mnist": f"mnist.yaml {SMALL} --data.root=mnist",
    "fashion_mnist": f"fashion_mnist.yaml {SMALL} --data.root=mnist",
    "image_folder": f"{FOLDER} --data.root=photos",
    "image_folder_16_bit": CAMERA,
    "hopper": HOPPER,
    "latent_ode_adaptive": f"{SERIES} {LATENT} {ADAPTIVE}",
    "latent_ode_windows": f"{SERIES} {LATENT} --data.path=sensors.csv --data.window=8",
    # From here on, a classifier's checkpoint holds its preprocessing.
    "image_folder_12_bit": CAMERA,
    # From here on, a series model's band depends on the distance from an observation.
    "record": f"{SERIES} {LATENT} {RECORD} --data.window=8",
    "hopper_residuals": f"{HOPPER} --model.residual_width=3",
    # The last ones in format 1, as the second release wrote it.
    "infusion": f"equations.yaml {SHORT} {INPUTS} --model.network=tests.checkpoint.stand_ins.InfusedDrug",
    "record_with_forecasts": f"{SERIES} {LATENT} {RECORD} --data.window=12",
    "grey_photos": f"{FOLDER} --data.root=photos --data.grayscale=true",
    "stiff_per_sample": f"{SERIES} {LATENT} {STIFF}",
}
PREDICTING = ("latent_ode_adaptive", "latent_ode_windows", "record", "record_with_forecasts", "infusion")
# Format 1 has all the runs. Format 2 repeats one for each task, DataModule and kind of residual model.
REPEATED = (
    *("cifar10", "cifar100", "mnist", "fashion_mnist", "image_folder_12_bit", "resnet18"),
    *("latent_ode_adaptive", "latent_ode_windows", "record", "hopper_residuals"),
    *("lotka_volterra", "infusion", "gravity", "orbit_lstm"),
)
STORED = [*(FORMAT_1 / name for name in RUNS), *(FORMAT_2 / name for name in REPEATED)]


def score(root, checkpoint):
    """Test a checkpoint with nothing but its own settings, and return the run and its test scalars."""
    run = run_cli(root, "test", f"--ckpt_path={checkpoint}", "--trainer.limit_test_batches=1")
    metrics = run.trainer.callback_metrics
    kept = ("test/acc", "test/loss", "test/mse", "test/coverage", "parameters/", "initial_state/")
    return run, {name: float(value) for name, value in metrics.items() if name.startswith(kept)}


def predict(root, checkpoint, output):
    run_cli(root, "predict", f"--ckpt_path={checkpoint}", f"--output={output}", "--data.predict_horizon=3")


def store(folder):
    recipe, *flags = RUNS[folder.name].split()
    # Relative paths keep this machine's out of the stored settings.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_data(Path())
        short = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2"]
        run = run_cli("runs", "fit", f"--config={recipe}", *flags, *short).run_dir
        _, scores = score("runs", run / "checkpoints/last.ckpt")
        folder.mkdir(parents=True)
        for file in ("config.yaml", "checkpoints/last.ckpt"):
            shutil.copy(run / file, folder)
        (folder / "scores.json").write_text(json.dumps(scores, indent=2) + "\n")
        if folder.name in PREDICTING:
            predict("runs", run / "checkpoints/last.ckpt", folder / "predictions.csv")


if __name__ == "__main__":
    for folder in STORED:
        if not folder.exists():
            assert folder.parent.name == f"format_{FORMAT}", "Only today's format can be written."
            store(folder)
