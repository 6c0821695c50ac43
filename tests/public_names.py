"""Lists what a program may rely on. `python -m tests.public_names` prints it for a release."""

import argparse
import inspect
import json

import numpy as np

import gpdpfa
from gpdpfa._cli.parser import make_parser

MODULES = ("distributions", "evaluation", "io", "mpi", "plot")


def _parameters(thing):
    if not callable(thing):
        return {}
    described = {}
    for place, p in enumerate(inspect.signature(thing).parameters.values()):
        position = place if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.name
        described[p.name] = f"{position} {'required' if p.default is p.empty else repr(p.default)}"
    return described


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("gpdpfa")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    if hasattr(kind, "get_params"):
        names |= kind().get_params().keys()
    return sorted(name for name in names if not name.startswith(("_", "set_")))


def results():
    """Objects that are returned, and whose classes are not exported."""
    model, seen = gpdpfa.Model(1, n_burnin=1, n_samples=1, progress=False), []
    model.fit(np.ones((2, 2)), callback=seen.append)
    return [model.forecast(), model.diagnostics(), gpdpfa.simulate(2, 2), seen[0]]


def surface():
    found = {}
    for module in (gpdpfa, *(getattr(gpdpfa, name) for name in MODULES)):
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _parameters(thing)
            for member in members(thing) if inspect.isclass(thing) else ():
                found[f"{name}.{member}"] = _parameters(getattr(thing, member, None))
    for result in results():
        kind = type(result)
        for member in {*members(kind), *(name for name in vars(result) if name[0] != "_")}:
            found[f"{kind.__name__}.{member}"] = _parameters(getattr(kind, member, None))
    found["reader options"] = dict.fromkeys(gpdpfa._reading.options.Options.__annotations__, "")
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                facts = {"default": repr(action.default), "required": str(action.required)}
                found[f"gpdpfa {command} {flag}"] = facts | dict.fromkeys(action.choices or (), "")
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(v)}" for name, v in sorted(surface().items()))
    print("{", ",\n".join(lines), "}", sep="\n")
