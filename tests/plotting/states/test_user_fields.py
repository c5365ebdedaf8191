"""Pictures of the folder of a `Writer`, with the user's own fields."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import physarum_fem as pf
from support import centres, physarum


@pytest.fixture
def sweep(folder):
    """Three states with falling times, on two meshes. The second state has no fields."""
    with pf.Writer("out") as writer:
        for number, (size, mu) in enumerate([(0.5, 0.75), (0.5, 0.5), (0.25, 0.25)]):
            domain = pf.box_mesh((0, 0), (1, 1), size)
            ends = [pf.PointSource((0.1, 0.1 + number / 4), 1), pf.PointSource((0.9, 0.8), -1)]
            state = pf.steady_state(pf.Problem(domain, ends, mu=mu))
            x = centres(domain)[0]
            fields = {"signed": np.where(x < 0.5, -3, np.where(x < 0.75, 5, np.nan))}
            fields["$a/b$"] = np.tile([3, 4], (len(x), 1))
            writer.write(state, None if number == 1 else fields, time=mu)
    return "out"


def test_each_state_has_its_own_title_mesh_markers_and_fields(sweep):
    for index, (mu, cell_count) in enumerate([(0.75, 8), (0.5, 8), (0.25, 32)]):
        axes = pf.plot(sweep, index=index).axes[0]
        assert axes.get_title().startswith(f"\N{GREEK SMALL LETTER MU} = {mu},  t = {mu}")
        assert len(axes.collections[0].get_paths()) == cell_count
        np.testing.assert_allclose(axes.collections[1].get_offsets(), [[0.1, 0.1 + index / 4]])
    colour_bar = pf.plot(sweep, "signed").axes[1]
    assert (colour_bar.get_ylabel(), colour_bar.get_ylim()) == ("signed", (-3, 5))
    assert pf.plot(sweep, "$a/b$").axes[1].get_ylim()[0] == 5
    with pytest.raises(pf.InputError, match="state 1 of out has no field 'signed'"):
        pf.plot(sweep, "signed", index=1)
    with pytest.raises(pf.InputError, match="not 'singed'.*signed"):
        pf.plot(sweep, "singed")


def test_an_animation_has_the_states_with_the_field_and_a_history_has_all(sweep):
    for field, count in (("conductance", 3), ("signed", 2)):
        pf.animate(sweep, "a.gif", field)
        with Image.open("a.gif") as animation:
            assert animation.n_frames == count
    numbers, energies = pf.plot_history(sweep).axes[0].lines[0].get_data()
    assert numbers.tolist() == [0, 1, 2]
    assert energies.tolist() == [pf.load_state(sweep, number).free_energy for number in range(3)]


def test_the_command_draws_the_fields_of_the_user_too(sweep):
    assert physarum("plot", sweep, "--time", 0.75, "--format", "svg") == 0
    stems = ["conductance", "pressure", "flux", "mesh", "signed", "$a%2Fb$"]
    expected = {"history.svg", "conductance.gif", *(f"{stem}-t0.75.svg" for stem in stems)}
    assert {path.name for path in Path("out/plots").iterdir()} == expected
