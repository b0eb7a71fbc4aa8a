"""Real processes for tests, forked from a server that has imported everything once."""

import multiprocessing
import os
import socket
import time

from lightning.pytorch.utilities import rank_zero_only

TIMEOUT = 240  # seconds; only a hang comes near it
TWO_RANKS = ["--trainer.devices=2", "--trainer.strategy=ddp"]

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.tiny", "torch._dynamo", "matplotlib.figure"])


def on_two_ranks(function, *args):
    """Call ``function(rank, *args)`` in two processes, launched as torchrun would, and return both results.

    A rank's exception is its result. Results must be plain data, not tensors.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    pipes = [CONTEXT.Pipe(duplex=False) for _ in range(2)]
    ranks = [CONTEXT.Process(target=_rank, args=(r, port, pipes[r][1], function, args)) for r in range(2)]
    deadline = time.monotonic() + TIMEOUT
    for process, (_, sender) in zip(ranks, pipes, strict=True):
        process.start()
        sender.close()
    try:
        for rank, (receiver, _) in enumerate(pipes):
            assert receiver.poll(max(deadline - time.monotonic(), 0)), f"rank {rank} hangs"
        return [receiver.recv() for receiver, _ in pipes]
    finally:
        for process in ranks:
            process.join(5)
            process.kill()


def _rank(rank, port, sender, function, args):
    os.environ.update(
        MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), WORLD_SIZE="2", RANK=str(rank), LOCAL_RANK=str(rank)
    )
    rank_zero_only.rank = rank  # Lightning reads it on import, which was before the fork
    try:
        sender.send(function(rank, *args))
    except Exception as error:
        sender.send(f"{type(error).__name__}: {error}")
