"""How the native engine hands a solve on to a slower one."""


class Refusal(BaseException):
    """Raised to decline a solve. The message completes "The native engine cannot run this field, because".

    It is not an `Exception`, because it passes through the user's field, which might catch those.
    """


def too_large(what: str) -> Refusal:
    return Refusal(f"{what}, and at that size torch's own kernels are as fast")


class NotWorthCompiling(Refusal):
    """A refusal for which Inductor would do no better, so the Python loop runs uncompiled."""
