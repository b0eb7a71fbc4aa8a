"""Stopping all ranks, with the right message, when the solver fails on one."""

import contextlib
import os
import sys
import threading
import time
import uuid

import torch.distributed as dist
from lightning.pytorch import Trainer

from nodeflow import SolverError

_POLL_SECONDS = 0.2
_GRACE_SECONDS = 20.0


class FailureRelay:
    """Passes one rank's SolverError to the others through the process group's store.

    The others are by then waiting in a collective, so a thread listens for them. With gloo the wait breaks
    when the failed rank exits, and the relay supplies the cause. With NCCL it may not break, and the thread
    ends the process. Nothing is added to a training step.
    """

    def __init__(self, trainer: Trainer) -> None:
        assert dist.group.WORLD is not None
        run = trainer.strategy.broadcast(uuid.uuid4().hex)
        self._store = dist.PrefixStore(f"nodeflow/{run}", dist.group.WORLD.get_group_store())
        self._world_size = trainer.world_size
        self._message: str | None = None
        self._closed = threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def share(self, error: BaseException) -> None:
        """Tell the other ranks of a SolverError here, or raise theirs in place of the error it caused."""
        self.close()
        if self._message is not None and not isinstance(error, SolverError):
            raise SolverError(self._message) from error
        if self._message is None and isinstance(error, SolverError):
            with contextlib.suppress(dist.DistError):  # the store goes with rank 0
                self._store.set("message", str(error))
                self._store.add("informed", 1)
                deadline = time.monotonic() + _GRACE_SECONDS
                while self._store.add("informed", 0) < self._world_size and time.monotonic() < deadline:
                    time.sleep(_POLL_SECONDS)

    def close(self) -> None:
        self._closed.set()
        self._listener.join()

    def _listen(self) -> None:
        with contextlib.suppress(dist.DistError):
            while self._message is None and not self._closed.wait(_POLL_SECONDS):
                if self._store.check(["message"]):
                    self._message = self._store.get("message").decode()
                    self._store.add("informed", 1)
        if self._message is not None and not self._closed.wait(_GRACE_SECONDS):
            print(f"error: {self._message}", file=sys.stderr, flush=True)
            os._exit(1)
