"""What users stored with an earlier release still opens, and their imports still work."""

import pickle
import sys
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest
import torch
from data.make_pickles import observed

import torchinvset as tis
from torchinvset.models.units import Units

#: The module in which each public name of the second release was defined.
RELEASED_MODULES = {
    "Basins": "attraction",
    "Box": "box",
    "Covering": "covering",
    "Equilibria": "steady",
    "Flow": "dynamics.flow",
    "InvarianceEnergy": "energy",
    "LennardJones": "lennard_jones",
    "MorseGraph": "morse",
    "NaturalMeasure": "measure",
    "NumpyMap": "dynamics.numpy_map",
    "PeriodicOrbits": "closed_orbits",
    "PeriodicPoints": "periodic",
    "PoincareMap": "dynamics.poincare",
    "PointCloud": "cloud",
    "PointMap": "dynamics.point_map",
    "Result": "result",
    "Status": "status",
    "__version__": "version",
    "basins": "attraction",
    "cover": "covering",
    "equilibria": "steady",
    "follow": "invariant",
    "invariant_set": "invariant",
    "load": "result",
    "load_sweep": "result",
    "manifold": "manifolds",
    "minimize": "minimization",
    "morse_graph": "morse",
    "natural_measure": "measure",
    "periodic_orbits": "closed_orbits",
    "periodic_points": "periodic",
    "save_sweep": "result",
}
STORED = {
    f"{path.stem}: {name}": entry
    for path in sorted((Path(__file__).parent / "data").glob("pickles-v*.pkl"))
    for name, entry in pickle.loads(path.read_bytes()).items()
}


@pytest.mark.parametrize("name", STORED)
def test_pickle_of_a_release_opens_and_behaves_as_it_did(name):
    pickled, (text, values) = STORED[name]
    thing = pickle.loads(pickled)
    new_text, new_values = observed(thing)
    assert new_text == text
    torch.testing.assert_close(new_values, values, rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize(("name", "module"), RELEASED_MODULES.items())
def test_released_modules_still_hold_each_public_name(name, module):
    # Attribute access comes first, since importing a module can set the attribute.
    assert attrgetter(f"{module}.{name}")(tis) is getattr(tis, name)
    assert getattr(import_module(f"torchinvset.{module}"), name) is getattr(tis, name)


def test_released_modules_work_in_import_statements():
    import torchinvset.dynamics.flow
    from torchinvset.dynamics import poincare

    import torchinvset.systems

    assert torchinvset.dynamics.flow.Flow is tis.Flow
    assert poincare.PoincareMap is tis.PoincareMap
    assert sys.modules["torchinvset.systems"] is tis.systems


def test_released_modules_keep_frame_as_the_old_name_of_units():
    from torchinvset.box import Frame

    assert Frame is tis.box.Frame is Units
