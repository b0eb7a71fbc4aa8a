"""The checkpoint format: plain data that is written whole, and checked before anything is built from it."""

from nodeflow.checkpoint.file import CheckpointError, CheckpointFiles, read_checkpoint

__all__ = ["CheckpointError", "CheckpointFiles", "read_checkpoint"]
