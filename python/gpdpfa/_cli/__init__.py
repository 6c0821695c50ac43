"""The `gpdpfa` command."""

import gc
import os
import sys
from collections.abc import Sequence

from gpdpfa._cli.parser import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if {"-h", "--help", "--version"} & set(words):  # These need none of the libraries.
        try:
            make_parser().parse_args(words)
        except ValueError as error:
            print(f"gpdpfa: error: {error}", file=sys.stderr)
            return 2
    from gpdpfa._cli.output import is_making_report
    from gpdpfa._cli.running import INTERRUPTED, run

    if argv is not None:  # The process is the caller's.
        return run(words)
    gc.freeze()  # The libraries live to the end, so no collection need visit them.
    status = run(words)
    if status == INTERRUPTED and is_making_report():
        os._exit(status)  # A plain exit would wait for those threads.
    return status
