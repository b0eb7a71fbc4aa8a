"""Where things were in earlier releases. Pickled models and saved configs name them by those paths.

A module that became a package of the same name offers its old classes itself.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MODULES = {
    "nodeflow.callbacks.board": "nodeflow.callbacks.monitor.board",
    "nodeflow.callbacks.checkpoints": "nodeflow.callbacks.best_and_last",
    "nodeflow.callbacks.failure": "nodeflow.callbacks.monitor.failure",
    "nodeflow.callbacks.series_plots": "nodeflow.callbacks.plots.series",
    "nodeflow.callbacks.tally": "nodeflow.callbacks.monitor.tally",
    "nodeflow.callbacks.trajectory_plots": "nodeflow.callbacks.plots.trajectories",
    "nodeflow.cli.app": "nodeflow.cli.lightning_cli",
    "nodeflow.data.cifar": "nodeflow.data.images.cifar",
    "nodeflow.data.digits": "nodeflow.data.images.digits",
    "nodeflow.data.hopper": "nodeflow.data.series.hopper",
    "nodeflow.data.image_batches": "nodeflow.data.images.batches",
    "nodeflow.data.image_files": "nodeflow.data.images.decoding",
    "nodeflow.data.image_folder": "nodeflow.data.images.folder",
    "nodeflow.data.image_samples": "nodeflow.data.images.splits",
    "nodeflow.data.mnist": "nodeflow.data.images.mnist",
    "nodeflow.data.series.questions": "nodeflow.data.series.masking",
    "nodeflow.data.series.questions.question": "nodeflow.data.series.masking.base",
    "nodeflow.data.series.questions.records": "nodeflow.data.series.masking.long_records",
    "nodeflow.data.series_scaling": "nodeflow.data.series.scaling",
    "nodeflow.data.series_table": "nodeflow.data.series.from_table",
    "nodeflow.data.three_body": "nodeflow.data.trajectories.three_body",
    "nodeflow.data.trajectories.drive": "nodeflow.data.trajectories.exogenous",
    "nodeflow.data.trajectory_table": "nodeflow.data.trajectories.from_table",
    "nodeflow.networks.gravity": "nodeflow.networks.physics.gravity",
    "nodeflow.networks.latent_ode": "nodeflow.networks.series.latent_ode",
    "nodeflow.networks.lotka_volterra": "nodeflow.networks.physics.lotka_volterra",
    "nodeflow.networks.neural_term": "nodeflow.networks.physics.neural_term",
    "nodeflow.networks.node18": "nodeflow.networks.images.node18",
    "nodeflow.networks.recurrent": "nodeflow.networks.series.recurrent",
    "nodeflow.networks.residual_process": "nodeflow.networks.series.residual_process",
    "nodeflow.networks.resnet": "nodeflow.networks.images.resnet",
    "nodeflow.networks.series_encoders": "nodeflow.networks.series.encoders",
    "nodeflow.ode.interpolant": "nodeflow.ode.methods.interpolant",
    "nodeflow.ode.tableau": "nodeflow.ode.methods.tableau",
    "nodeflow.studies.history": "nodeflow.studies.harness.history",
    "nodeflow.studies.report": "nodeflow.studies.harness.report",
    "nodeflow.studies.training": "nodeflow.studies.harness.training",
    "nodeflow.tasks.band": "nodeflow.tasks.series.band",
    "nodeflow.tasks.horizon": "nodeflow.tasks.fitting.horizon",
    "nodeflow.tasks.initial_states": "nodeflow.tasks.fitting.initial_states",
    "nodeflow.tasks.next_step": "nodeflow.tasks.fitting.next_step",
    "nodeflow.tasks.ode_fit": "nodeflow.tasks.fitting.ode_fit",
    "nodeflow.tasks.positive": "nodeflow.tasks.fitting.positive",
    "nodeflow.tasks.series_fit": "nodeflow.tasks.series.fit",
    "nodeflow.tasks.trajectory": "nodeflow.tasks.fitting.base",
}
# The classes that were renamed when their module moved: the old module, with the old and the new name.
CLASSES = {
    "nodeflow.data.series.questions.question": {"Question": "MaskedSeries"},
    "nodeflow.data.trajectories.drive": {"Drive": "ExogenousInputs"},
}


class _OldModules(MetaPathFinder, Loader):
    """Makes importing an old path give the very module that has the new one."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        new = sys.modules[module.__name__] = import_module(MODULES[module.__name__])
        for old_name, name in CLASSES.get(module.__name__, {}).items():
            setattr(new, old_name, getattr(new, name))


def keep_old_modules() -> None:
    sys.meta_path.append(_OldModules())
