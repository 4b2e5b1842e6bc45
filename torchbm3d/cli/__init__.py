"""The ``torchbm3d`` command. Nothing heavy is imported until a subcommand runs."""

import contextlib
import importlib
import logging
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from ..messages import for_command
from .arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = parse(argv)
    try:
        with _tidy_on_signals(), _saying_when_compiling():
            status: int = importlib.import_module(f".{args.command}", __package__).run(args)
    except KeyboardInterrupt:
        return 130
    except ModuleNotFoundError as error:
        print(f"torchbm3d: {error}; install the 'cli' extra", file=sys.stderr)
        return 1
    except (ImportError, OSError, ValueError) as error:
        print(f"torchbm3d: {for_command(error)}", file=sys.stderr)
        return 1
    return status


class _Stopped(BaseException):
    """Carries a signal up through the blocks that remove partial output."""


@contextlib.contextmanager
def _tidy_on_signals() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a second one would cut the tidying short
        raise _Stopped(number)

    main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, n) for n in ("SIGTERM", "SIGHUP") if main and hasattr(signal, n)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in numbers:
            signal.signal(number, stop)
        yield
    except _Stopped as stopped:
        signal.signal(stopped.args[0], signal.SIG_DFL)
        signal.raise_signal(stopped.args[0])
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def _saying_when_compiling() -> Iterator[None]:
    logger, said = logging.getLogger("torchbm3d.compiling"), threading.Lock()

    def once(_: logging.LogRecord) -> bool:
        if said.acquire(blocking=False):
            from .console import say

            say("torchbm3d: compiling kernels for this CPU; later runs reuse them", error=True)
        return False

    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(once)
    try:
        yield
    finally:
        logger.removeFilter(once)
        logger.setLevel(level)
