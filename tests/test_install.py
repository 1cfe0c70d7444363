from importlib.metadata import requires, version

from packaging.requirements import Requirement
from packaging.version import Version

from focal_orch._extras import _STORE_NEEDS


def test_a_dependency_that_is_a_beta_has_a_bound_that_admits_betas():
    # Otherwise a plain install finds no version of it, though one with constraints does.
    needed = [one for one in map(Requirement, requires("focal-orch")) if not one.marker]
    betas = [one for one in needed if Version(version(one.name)).is_prerelease]
    assert needed and [one.name for one in betas if not one.specifier.prereleases] == []


def test_the_store_asks_for_the_versions_that_an_install_brings():
    bounds = {one.name: str(one.specifier) for one in map(Requirement, requires("focal-orch"))}
    for name, least in _STORE_NEEDS.items():
        assert bounds[name] == ">=" + ".".join(map(str, least))
