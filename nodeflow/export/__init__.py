"""Writing a classifier as a file that runs without nodeflow."""

from nodeflow.export.classifier import Agreement, export_classifier
from nodeflow.export.errors import ExportError

__all__ = ["Agreement", "ExportError", "export_classifier"]
