"""Edge tracking finds orbits on the boundary of a basin by bisection."""

from support import inner, rows, uniform

from torchinvset import systems
from torchinvset.neighbors import Neighbors
from torchinvset.search.edge_tracking import edge_orbits
from torchinvset.search.state import Search


def test_edge_orbits_lead_to_the_shear_flows_edge_state():
    f = systems.ShearFlow()
    search = Search(g := inner(f, f.box), Neighbors(), 100, 0)
    laminar = g.units.to_inner(rows((1, *[0] * 8))).expand(4, -1)
    paths = edge_orbits(search, laminar, laminar + 0.3 * uniform(4, 9) - rows(0.3, *[0] * 8), 256)
    middles = g.units.to_user(paths.values[paths.first + 130])
    assert len(middles) > 0
    assert ((middles[:, 0] - 0.99165).abs() < 2e-3).any()  # the cycle's mean flow
