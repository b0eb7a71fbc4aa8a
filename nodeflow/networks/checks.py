"""Checks of the networks' settings."""


def check_positive(**settings: float) -> None:
    """Raise an error that names the first setting that is not above zero."""
    for name, value in settings.items():
        if not value > 0:
            raise ValueError(f"{name} must be positive; got {value}.")
