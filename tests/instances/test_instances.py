import pytest

import hybrid_recon as hr
from hybrid_recon.instances.catalogue import DATA, catalogue
from hybrid_recon.instances.synthetic import synthetic30, town


def test_every_bundled_network_has_a_source_and_terms():
    assert set(catalogue()) == {path.name for path in DATA.iterdir() if path.is_dir()}
    assert all(entry["source"] and entry["terms"] for entry in catalogue().values())


def test_synthetic30_is_what_its_generator_makes():
    assert synthetic30().buses == hr.read_network("synthetic30").buses
    assert synthetic30().branches == hr.read_network("synthetic30").branches


def test_a_generated_town_is_radial_and_gets_a_bound_early():
    plan = hr.solve(town(3000), evaluations=50)
    assert plan.flow.radial
    assert 0 < plan.lower_bound_kw < plan.loss_kw < plan.initial_loss_kw


@pytest.mark.parametrize("name", hr.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(hr, name).__doc__
