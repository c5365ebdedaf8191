"""The scripts of the page of worked examples run, and give the results that the page states."""

import re
import sys

import numpy as np
import pytest

import physarum_fem as pf
from support import BIN, ROOT, execute

PAGE = (ROOT / "docs/worked-examples.md").read_text()
LIGHT, NUTRIENT, BIFURCATION = re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)

# These lines follow the script. The nutrient that enters in the last step must be accounted for.
NUTRIENT_BALANCE = """
stored = ((nutrient - before) / step + uptake * D * nutrient) * domain.dx()
lost = leaving * nutrient * domain.ds("side2") + normal_flux * at_inlet * domain.ds("side4")
assert abs(domain.comm.allreduce(fem.assemble_scalar(fem.form(stored + lost)))) < 1e-12
"""


def run(script):
    names = {}
    exec(script, names)
    return names


def test_the_mould_leaves_the_lit_passage(folder):
    history = run(LIGHT)["history"]
    (at_switch,) = history[history["time"] == 15]
    assert at_switch["south"] / 0.6 > 0.95
    assert history[-1]["south"] < 1e-10
    assert history[-1]["north"] / 0.6 == pytest.approx(1, abs=0.02)
    assert (folder / "light-history.png").exists()


@pytest.mark.parametrize(
    "parameters", ["0.08, 0.25, 6", pytest.param("0.025, 0.25, 24", marks=pytest.mark.slow)]
)
def test_the_nutrient_is_conserved_and_is_the_same_on_any_ranks(folder, parameters):
    script = NUTRIENT.replace("0.025, 0.25, 24", parameters) + NUTRIENT_BALANCE
    assert parameters in script
    results = []
    for ranks in (1, 2, 3):
        done = execute([BIN / "mpiexec", "-n", str(ranks), sys.executable, "-c", script])
        assert done.returncode == 0, done.stderr
        results.append(pf.load_state("nutrient").to_numpy())
    first = results[0]
    assert first["nutrient"].min() >= 0
    assert 0.5 < first["nutrient"].max() <= 1
    for other in results[1:]:
        for name in ("conductance", "nutrient", "flux", "pressure"):
            assert np.abs(other[name] - first[name]).max() < 1e-8 * np.abs(first[name]).max()


def test_the_bifurcation_diagram_is_the_exact_pitchfork(folder):
    rows = run(BIFURCATION)["rows"]
    assert len(rows) == 31 + 2 * 16
    for branch, flow, flux, rate in rows:
        if branch == "shared":
            assert flux == pytest.approx(flow / 2, rel=1e-12)
            assert rate == pytest.approx((flow**2 - 4) / (flow**2 + 4), abs=1e-6)
        else:
            assert abs(2 * flux - flow) == pytest.approx(np.sqrt(flow**2 - 4), rel=1e-3)
            assert rate < 0
