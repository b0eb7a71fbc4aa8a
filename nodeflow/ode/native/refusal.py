"""How the native engine hands a solve on to a slower one."""


class Refusal(BaseException):
    """Its message completes "The native engine cannot run this field, because".

    It passes through the user's field, whose own `except Exception` must not catch it.
    """


def too_large(what: str) -> Refusal:
    return Refusal(f"{what}, and at that size torch's own kernels are as fast")


class NotWorthCompiling(Refusal):
    """Inductor would do no better, so the Python loop runs as it is."""
