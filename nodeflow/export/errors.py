"""How an export is refused."""


class ExportError(ValueError):
    """A model cannot be exported, or its export does not agree with it. No file has been written."""
