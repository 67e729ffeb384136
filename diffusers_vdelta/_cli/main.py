"""Running a subcommand, with users' mistakes reported in one line."""

import sys
import warnings
from collections.abc import Sequence
from pkgutil import resolve_name

from .console import report
from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)

    def show(message: object, *rest: object, **more: object) -> None:
        report("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            return resolve_name(f"{__package__}.{args.run}")(args)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        sys.stdout = None
        return 141
    except (ValueError, OSError) as error:
        report("error", error)
        return 2
    except KeyboardInterrupt:
        report("interrupted", "finished files are kept")
        return 130
