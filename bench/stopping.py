"""What a shorter run saves, and what it costs in held-out perplexity."""

from time import perf_counter

import pandas as pd

import gpdpfa
from bench import datasets
from bench.measure import machine, show
from gpdpfa import evaluation


def main() -> None:
    print(machine())
    train, test = evaluation.hold_out_tokens(datasets.sotu(), 0.2, random_state=0)

    def run(**settings: object) -> dict:
        start = perf_counter()
        model = gpdpfa.Model(random_state=0, progress=False, **settings).fit(train)
        found = {
            "settings": str(settings),
            "seconds": perf_counter() - start,
            "sweeps": model.n_sweeps_,
        }
        return found | {
            "factors": model.n_active_factors_,
            "perplexity": evaluation.perplexity(test, model),
        }

    default = run()
    rows = [default, run(max_time=round(default["seconds"] / 5, 1)), run(early_stopping=False)]
    show("The State of the Union", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
