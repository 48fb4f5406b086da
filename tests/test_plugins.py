"""A package adds a scaler or a router through an entry point."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.support.daemon import two_sites
from tests.support.processes import ROOT, eventually, vsps

EXAMPLE = ROOT / "tests/plugin"
MORE_CLASSES = """

import json

class PoolScaler(FileScaler):
    async def set(self, servers):
        await super().set(servers)
        (self.settings.folder / "pool").write_text(self.pool)

class FileRouter(vsps.Router):
    class Settings(vsps.Router.Settings):
        path: Path

    async def get(self, client):
        return {"weights": json.loads(self.settings.path.read_text())}

    async def set(self, client, weights):
        self.settings.path.write_text(json.dumps(weights))
"""
MORE_POINTS = """
[project.entry-points."vsps.routers"]
file = "vsps_file:FileRouter"
broken = "vsps_file:Missing"
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The manual's example, with a router and another scaler added, installed by pip."""
    folder = tmp_path_factory.mktemp("plugin")
    source = shutil.copytree(EXAMPLE, folder / "source")
    for name, more in (("vsps_file.py", MORE_CLASSES), ("pyproject.toml", MORE_POINTS)):
        (source / name).write_text((source / name).read_text() + more)
    project = source / "pyproject.toml"
    project.write_text(project.read_text().replace('scalers"]\n', 'scalers"]\npool = "vsps_file:PoolScaler"\n'))
    offline = "--no-index", "--no-build-isolation", "--no-deps", "--quiet"
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "--target", folder / "site", source], check=True)
    return str(folder / "site")


def test_the_manual_shows_this_example():
    manual = (ROOT / "docs/plugins.md").read_text()
    assert all((EXAMPLE / name).read_text() in manual for name in ("pyproject.toml", "vsps_file.py"))


def test_the_daemon_scales_and_routes_through_a_package(site, broker, tap, start, tmp_path):
    weights = tmp_path / "weights"
    weights.write_text('{"near": 1, "cheap": 0}')
    config = two_sites(broker.url, routers=[{"type": "file", "path": str(weights), "weight_steps": 100}])
    for dc, servers in zip(config["datacenters"], (10, 0), strict=True):
        (tmp_path / dc["name"]).write_text(str(servers))
        dc["scaler"] = {"type": "file", "folder": str(tmp_path)}
    tap.inputs["demand/city"] = 950
    start(config, env={"PYTHONPATH": site})
    eventually(lambda: (tmp_path / "near").read_text() == "0")
    assert ((tmp_path / "cheap").read_text(), json.loads(weights.read_text())) == ("10", {"near": 0, "cheap": 100})


def test_a_packages_scaler_scales_a_pool_and_knows_its_name(site, broker, tap, start, tmp_path):
    config, scaler = two_sites(broker.url), {"type": "pool", "folder": str(tmp_path)}
    config["datacenters"][0]["pools"] = [{"name": "large", "cost_per_hour": 1, "size": 2, "scaler": scaler}]
    (tmp_path / "near").write_text("0")
    tap.fleet(near=10, cheap=0)
    tap.inputs["demand/city"] = 950
    start(config, env={"PYTHONPATH": site})
    eventually(lambda: tap.inputs["state/near"]["desired"] == 0)
    assert ((tmp_path / "near").read_text(), (tmp_path / "pool").read_text()) == ("5", "large")


@pytest.mark.parametrize(
    ("router", "message"),
    [
        ({"type": "file"}, "routers[0]: the key 'path' is missing"),
        ({"type": "file", "path": "p", "colour": 1}, "routers[0].colour: unknown key 'colour'"),
        ({"type": "fil"}, "did you mean 'file'?"),
        ({"type": "nomad"}, "or of an installed package"),
        ({"type": "broken"}, "cannot be loaded from vsps_file:Missing"),
    ],
)
def test_a_packages_keys_are_checked_like_any_others(router, message, site, tmp_path, monkeypatch):
    (tmp_path / "c.json").write_text(json.dumps(two_sites(routers=[router])))
    monkeypatch.setenv("PYTHONPATH", site)
    result = vsps("check", tmp_path / "c.json")
    assert (result.returncode, message in result.stderr) == (2, True), result.stderr
