"""The ``torchbm3d`` command. Nothing heavy is imported until a subcommand runs."""

import importlib
import sys
from collections.abc import Sequence

from .arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = parse(argv)
    try:
        status: int = importlib.import_module(f".{args.command}", __package__).run(args)
    except KeyboardInterrupt:
        return 130
    except ModuleNotFoundError as error:
        print(f"torchbm3d: {error}; install the 'cli' extra", file=sys.stderr)
        return 1
    except (OSError, ValueError) as error:
        print(f"torchbm3d: {error}", file=sys.stderr)
        return 1
    return status
