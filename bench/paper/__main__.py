"""Reruns the paper's tables and figures."""

import warnings
from pathlib import Path

from bench import datasets
from bench.measure import show
from bench.paper import figures, music, synthetic, text


def main() -> None:
    parts = ("table2", "table3", "music", "figures")
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny runs, only to check the code")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="for the figures")
    arguments = parser.parse_args()
    folder = arguments.data
    quick = arguments.quick
    warnings.filterwarnings("ignore", "all .* factors are in use")
    if "table2" in arguments.only:
        show("Table 2: error of the fitted and the withheld rate", synthetic.table(quick))
    if "table3" in arguments.only:
        show("Table 3: held-out words", text.table(folder, quick))
    if "music" in arguments.only and (table := music.table(folder, quick)) is not None:
        show("Music: log-likelihood of 88 held-out cells", table)
    if "figures" in arguments.only:
        figures.draw_all(folder, arguments.out, quick)


if __name__ == "__main__":
    main()
