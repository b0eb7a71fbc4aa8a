"""What processes must settle before they can take the same adaptive steps."""

import torch


def common_warm_step(warm_step: float | None, length: float, device: torch.device) -> float | None:
    """The shortest of the processes' warm steps, or None if one has none. All must call this together.

    They differ after a solve in which each stepped alone, such as in a run that resumes with `sync_steps`.
    """
    largest = torch.tensor([-(warm_step or 0.0), -length, length], dtype=torch.float32, device=device)
    torch.distributed.all_reduce(largest, torch.distributed.ReduceOp.MAX)
    step, shortest, longest = largest.abs().tolist()
    if shortest != longest:
        raise ValueError(
            f"The processes must take the same steps, but their intervals are {shortest:g} to {longest:g} "
            "long. Give all of them the same times or, if the field has no collective, set sync_steps=False."
        )
    return step or None
