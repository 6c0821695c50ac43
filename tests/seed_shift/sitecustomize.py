"""Adds GPDPFA_SEED_SHIFT to the seed of every fit.

Python runs this at its start where this folder is on PYTHONPATH, so that the commands, ranks and
workers that a test starts agree with the test's own process.
"""

import os
import sys
from importlib.machinery import PathFinder

PLANNER = "gpdpfa._estimators.planning"


class ShiftingFinder:
    def find_spec(self, name, path, target=None):
        if name != PLANNER:
            return None
        spec = PathFinder.find_spec(name, path, target)
        load = spec.loader.exec_module

        def load_and_shift(module):
            load(module)
            seed_from = module.seed_from
            shift = int(os.environ["GPDPFA_SEED_SHIFT"])
            module.seed_from = lambda state: (seed_from(state) + shift) % 2**64

        spec.loader.exec_module = load_and_shift
        return spec


sys.meta_path.insert(0, ShiftingFinder())
