"""A time limit for each run. Nothing interrupts a solver's C code, so a child process runs it.

faulthandler's watchdog ends the child: it needs neither signals nor the interpreter's lock.
The child is no multiprocessing one, since a Dask worker may not start those.
"""

import atexit
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import IO, Any

from ssopt.errors import SsoptError
from ssopt.experiments.metrics.scoring import Row, score

_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from ssopt.experiments.running.limit import serve; serve()"
)
_BEGUN, _ANSWER, _TIMEOUT = b"B", b"A", b"T"  # the last begins faulthandler's own message
_LOCK = threading.RLock()
_children: list[subprocess.Popen[bytes]] = []  # one at most


def score_within(limit: float, packed: bytes, seed: int, label: str) -> Row:
    with _LOCK:
        try:
            marks, answer = _ask((limit, packed, seed, label))
        except BaseException:
            release()
            raise
        if isinstance(answer, BaseException):
            raise answer
        if answer is not None:
            return answer
        release()
    if not marks.startswith(_BEGUN):
        raise SsoptError(f"The process for {label}, seed {seed}, died before the estimator began.")
    if not marks.endswith(_TIMEOUT):
        return score(packed, seed, label, partial(_stopped, "It crashed its process."))
    row = score(packed, seed, label, partial(_stopped, f"Stopped at the time limit, {limit:g} s."))
    return row | {"timed_out": True, "seconds": limit}


def _stopped(reason: str) -> AbstractContextManager[Any]:
    raise SsoptError(reason)


def _ask(request: tuple[Any, ...]) -> tuple[bytes, Any]:
    """The marks that the child wrote, and its answer; None if it ended first."""
    if not _children or _children[0].poll() is not None:
        release()
        command = [sys.executable, "-c", _START]
        _children.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        _send(_children[0].stdin, sys.path)
    _send(_children[0].stdin, (os.getcwd(), *request))
    replies = _children[0].stdout
    assert replies is not None
    if (marks := replies.read(1)) == _BEGUN:
        marks += replies.read(1)
    return marks, pickle.load(replies) if marks.endswith(_ANSWER) else None


def _send(pipe: IO[bytes] | None, message: Any) -> None:
    assert pipe is not None
    with suppress(BrokenPipeError):  # the next read finds that the other side has gone
        pipe.write(pickle.dumps(message))
        pipe.flush()


@atexit.register
def release() -> None:
    """End this process's child, if it has one."""
    with _LOCK:
        while _children:
            with suppress(OSError), _children.pop() as child:
                child.kill()


def serve() -> None:
    """The child: make runs until the parent closes the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that an estimator prints gets among the replies
    for module in ("cvxpy", "osqp", "highspy"):  # which would count against the first run's limit
        import_module(module)

    @contextmanager
    def watch(limit: float) -> Iterator[None]:
        os.write(replies.fileno(), _BEGUN)
        faulthandler.dump_traceback_later(limit, exit=True, file=replies)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()

    with suppress(EOFError, BrokenPipeError):
        while True:
            folder, limit, packed, seed, label = pickle.load(sys.stdin.buffer)
            os.chdir(folder)
            try:
                answer: Any = score(packed, seed, label, partial(watch, limit))
            except SsoptError as error:
                answer = error
            os.write(replies.fileno(), _ANSWER)
            _send(replies, answer)
    os._exit(0)
