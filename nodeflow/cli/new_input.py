"""``predict --input``: one flag for the new images or table, whatever the data's own setting is called."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jsonargparse import Namespace

from nodeflow.checkpoint import read_checkpoint
from nodeflow.cli.faults import find_explanation
from nodeflow.data.table import TableError
from nodeflow.tasks.classifier import stored_preprocessing


def hand_input_to_data(config: Namespace, checkpoint: Path | None) -> None:
    """Move ``--input`` to where the data reads it."""
    if (source := config.get("input")) is None:
        return
    if not Path(source).expanduser().exists():
        raise FileNotFoundError(f"--input names {source}, but there is no such file or folder.")
    source = str(source)
    trained = stored_preprocessing(read_checkpoint(checkpoint)) if checkpoint else None
    if "data.init_args.predict_root" in config:
        config["data.init_args.predict_root"] = source
    elif trained and len(set(trained.size)) == 1 and trained.channels in (1, 3):
        # The user's own DataModule cannot read new images, but the checkpoint says how to.
        shape = {"image_size": trained.size[0], "grayscale": trained.channels == 1}
        arguments = Namespace(root=source, predict_root=source, **shape)
        config["data"] = Namespace(class_path="nodeflow.data.ImageFolder", init_args=arguments)
    elif "data.init_args.path" in config:
        config["data.init_args.path"] = source
    else:
        reader = config.get("data.class_path") or "this run"
        raise ValueError(
            f"--input takes images or a table, but {reader} reads neither: "
            "it has no `predict_root` or `path`. Leave --input out to predict the run's own data."
        )


@contextmanager
def suggesting_input(config: Namespace) -> Iterator[None]:
    """If the training data is missing, add to the error that predicting does not need it."""
    try:
        yield
    except (FileNotFoundError, ValueError) as error:
        cause = find_explanation(error)
        place = config.get("data.init_args.path") or config.get("data.init_args.root")
        gone = place is not None and not Path(place).expanduser().exists()
        if not ("input" in config and gone and isinstance(cause, FileNotFoundError | TableError)):
            raise
        kind = "TABLE" if isinstance(cause, TableError) else "IMAGE_OR_FOLDER"
        raise type(cause)(f"{cause} To predict without the training data, give --input {kind}.") from error
