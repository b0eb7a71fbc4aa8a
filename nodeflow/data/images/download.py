"""Downloads that give up within seconds and never leave part of a file behind."""

import socket
from collections.abc import Sequence
from concurrent.futures import Future
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from urllib.request import urlopen

from torchvision.datasets.utils import download_url

CONNECT_SECONDS = 4.0
STALL_SECONDS = 30.0


def download(urls: Sequence[str], target: Path, md5: str, remedy: str) -> None:
    """Fetch `target` from the first of `urls` that delivers it with the right checksum.

    Raises:
        FileNotFoundError: None did. The message gives each one's failure, then `remedy`.
    """
    failures = []
    for url in urls:
        try:
            _check_reachable(url)
            _fetch(url, target, md5)
            return
        except (OSError, HTTPException, RuntimeError) as error:
            failures.append(f"{url} ({str(error) or 'no answer'})")
    raise FileNotFoundError(
        f"{target} is missing and could not be downloaded from {' or '.join(failures)}. {remedy}"
    )


def _check_reachable(url: str) -> None:
    """Wait for an answer in a thread, because a socket's time-out does not cover looking up the host."""
    answer: Future[None] = Future()

    def ask() -> None:
        try:
            answer.set_result(urlopen(url, timeout=CONNECT_SECONDS).close())
        except (OSError, HTTPException) as error:
            answer.set_exception(error)

    Thread(target=ask, daemon=True).start()
    answer.result(CONNECT_SECONDS)


def _fetch(url: str, target: Path, md5: str) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(STALL_SECONDS)  # torchvision takes no time-out of its own.
    try:
        with TemporaryDirectory(dir=target.parent, prefix=".download-") as scratch:
            download_url(url, scratch, target.name, md5)
            Path(scratch, target.name).replace(target)
    finally:
        socket.setdefaulttimeout(previous)
