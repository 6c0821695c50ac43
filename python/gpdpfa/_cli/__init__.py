"""The `gpdpfa` command."""

import gc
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
    from gpdpfa._cli.running import run

    if argv is None:  # The libraries live as long as the process, so no collection need visit them.
        gc.freeze()
    return run(words)
