"""These tests fail when Lightning renames or rewords something that nodeflow relies on."""

import ast
import inspect
from importlib import import_module
from pathlib import Path

import pytest
from lightning.pytorch import LightningModule, Trainer

import nodeflow
from nodeflow.lightning_internals import attached_trainer, constructor_arguments

SOURCES = {path: ast.parse(path.read_bytes()) for path in Path(nodeflow.__file__).parent.rglob("*.py")}


def test_the_loops_have_the_attributes_that_resuming_uses():
    fit_loop = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False).fit_loop
    assert fit_loop._data_fetcher is None
    assert fit_loop.restarted_on_epoch_end is False
    assert fit_loop.epoch_progress.total.completed == fit_loop.epoch_progress.current.completed == 0
    for loop in (fit_loop, fit_loop.epoch_loop, fit_loop.epoch_loop.val_loop):
        loop.reset_restart_stage()
        # Assigning to an attribute that has been renamed would raise nothing, so check its effect.
        for value in (True, False):
            loop._restarting = value
            assert loop.restarting is value


def test_a_base_class_learns_the_arguments_of_its_subclass():
    class Base:
        def __init__(self, size=1):
            super().__init__()
            self.arguments = constructor_arguments(Base)

    class Derived(Base):
        def __init__(self, width, depth=2, **kwargs):
            super().__init__(**kwargs)

    class Owner:
        def __init__(self, name):
            super().__init__()
            self.part = Derived(3, size=4)

    assert Base().arguments == {"size": 1}
    assert Owner("other").part.arguments == {"width": 3, "depth": 2, "size": 4}


def test_a_module_has_no_trainer_until_one_is_attached():
    module = LightningModule()
    assert attached_trainer(module) is None
    module.trainer = trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False)
    assert attached_trainer(module) is trainer


@pytest.mark.parametrize(
    ("module", "text"),
    [
        ("trainer.connectors.logger_connector.logger_connector", "For seamless cloud"),
        ("trainer.setup", "TPU available: "),
        ("trainer.trainer", "estimate number of stepping batches"),
        ("trainer.connectors.data_connector", "does not have many workers"),
        ("loops.fit_loop", "is smaller than the logging"),
        ("trainer.call", "Be aware that "),
    ],
)
def test_the_hidden_messages_keep_their_wording(module, text):
    assert text in inspect.getsource(import_module(f"lightning.pytorch.{module}"))


def test_no_private_member_of_a_lightning_class_is_overridden_or_used():
    """Lightning could rename such a member, and an override would then silently no longer be called."""
    found = []
    for path, tree in SOURCES.items():
        for node in (node for node in tree.body if isinstance(node, ast.ClassDef) and node.bases):
            parts = path.relative_to(Path(nodeflow.__file__).parent.parent).with_suffix("").parts
            own = getattr(import_module(".".join(parts).removesuffix(".__init__")), node.name)
            bases = [base for base in own.__mro__ if base.__module__.startswith("lightning.")]
            private = {name for base in bases for name in vars(base) if name[0] == "_" and name[1] != "_"}
            private |= {"_trainer"} if bases else set()  # Only instances have this one.
            used = {inner.attr for inner in ast.walk(node) if isinstance(inner, ast.Attribute)}
            found += [f"{node.name}.{name}" for name in private & (used | set(vars(own))) - {"_abc_impl"}]
    assert found == []


def test_the_package_does_not_import_unittest():
    for path, tree in SOURCES.items():
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
        assert not any("unittest" in ast.unparse(node) for node in imports), path
