"""A fit and a report by the installed package. It leaves its matrix in counts.npz."""

import sys
from importlib import metadata
from pathlib import Path

from scipy import sparse

import gpdpfa

assert Path(gpdpfa.__file__).is_relative_to(sys.prefix)
assert (Path(gpdpfa.__file__).parent / "py.typed").exists()
files = metadata.files("gpdpfa") or []
notices = " ".join(file.read_text() for file in files if "licenses" in file.parts)
for words in ("MIT License", "Eigen", "Mozilla Public License", "Redistributions in binary form"):
    assert words in notices, f"the licences lack {words!r}"

X = gpdpfa.simulate(30, 40, n_factors=2, weights=1, random_state=0).X
sparse.save_npz("counts.npz", X)
model = gpdpfa.Model(6, n_burnin=200, n_samples=20, thin=1, random_state=0).fit(X)
assert abs(model.predict().sum() / X.sum() - 1) < 0.1
model.report("report.html")
assert "What comes next" in Path("report.html").read_text(encoding="utf-8")
print(f"{gpdpfa.__file__} made a fit and a report.")
