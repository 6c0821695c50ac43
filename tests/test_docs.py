"""The manual's examples run, and its references are complete."""

import inspect
import re
import shlex

import pytest

import gpdpfa
from gpdpfa._cli import main
from gpdpfa._cli.parser import make_parser
from tests import examples

PAGES = {name: path.read_text() for name, path in examples.PAGES.items()}


@pytest.mark.filterwarnings("ignore:all .* factors are in use")
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.with_new_outputs(page)


def test_every_command_shown_parses():
    lines = [line for text in PAGES.values() for line in text.replace("\\\n", "").splitlines()]
    commands = [
        found[1]
        for line in lines
        if (found := re.search(r"(?:^|[ /])gpdpfa (fit [^`|]*--out [^`|]*)$", line))
    ]
    assert commands
    for shown in commands:
        command = re.sub(r"\$\w+", "1", shown)
        assert make_parser().parse_args(shlex.split(command, comments=True)).command == "fit"


def test_the_python_reference_names_everything_public():
    names = {*gpdpfa.__all__}
    for module in (gpdpfa.distributions, gpdpfa.evaluation, gpdpfa.io, gpdpfa.plot, gpdpfa.mpi):
        names |= set(module.__all__)
    for estimator in (gpdpfa.Model, gpdpfa.GPAR):
        names |= set(estimator().get_params())
        own = [base for base in inspect.getmro(estimator) if base.__module__.startswith("gpdpfa")]
        names |= {name for base in own for name in vars(base) if not re.match(r"_|set_", name)}
    assert [
        name for name in sorted(names) if not re.search(rf"\b{name}\b", PAGES["python.md"])
    ] == []


@pytest.mark.parametrize("command", ["fit", "forecast", "recommend", "report", "update", "demo"])
def test_the_command_reference_names_every_flag(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    assert [flag for flag in sorted(flags) if flag not in PAGES["command-line.md"]] == []


def anchors(text):
    headings = re.findall(r"^#+ (.+)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for name, path in examples.PAGES.items():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name]):
            target = path.parent / file if file else path
            assert target.exists(), f"{name}: {file}"
            assert not anchor or anchor in anchors(target.read_text()), f"{name}: {file}#{anchor}"
