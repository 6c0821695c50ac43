"""Runs the manual's examples. `python -m tests.examples [PAGE...]` renews their printed output.

An example's output is the `text` block that directly follows it.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

from gpdpfa._cli import main
from tests.helpers import ROOT, program, run

_PATHS = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = {path.name: path for path in _PATHS}
EXAMPLE = re.compile(r"(```(python|sh)\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def _run(language, code, names, runs_commands):
    if language == "python" and "mpi4py" in code:
        Path("ranks.py").write_text(f"import os; os.chdir({str(Path.cwd())!r})\n{code}")
        run([program("mpiexec"), "-n", "2", program("python"), Path("ranks.py").resolve()])
    elif language == "python":
        exec(code, names)
    elif runs_commands:
        for line in code.replace("\\\n", "").splitlines():
            assert main(shlex.split(line)[1:]) == 0


def with_new_outputs(page):
    """The page's text, once its examples have run in order in the current folder."""
    names = {}

    def renewed(found):
        example, language, code, shown = found.groups()
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as printed:
            # Elsewhere, a command without output only shows a form, and has no file to read.
            _run(language, code, names, shown or page.startswith(("guide", "tutorial")))
        if not shown:
            return example
        printed.seek(0)
        output = "\n".join(line.rstrip() for line in printed.read().strip("\n").splitlines())
        assert output, f"{page} shows output for an example that prints nothing:\n{code}"
        return f"{example}\n```text\n{output}\n```\n"

    return EXAMPLE.sub(renewed, PAGES[page].read_text())


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "all .* factors are in use")
    for name in sys.argv[1:] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            PAGES[name].write_text(with_new_outputs(name))
