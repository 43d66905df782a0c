"""The public maps are fetched by checksum. A local server stands in for their real addresses."""

import csv
import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from bench import public


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The folder of a server that has a small file for each of Aquila's maps."""
    (folder := tmp_path / "server").mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        lines = ["file,sha256,address"]
        for microns, name in public.AQUILA.items():
            (folder / f"{microns}+1").write_bytes(content := name.encode())
            lines.append(
                f"{name},{hashlib.sha256(content).hexdigest()},http://127.0.0.1:{server.server_port}/{microns}%2B1"
            )
        (tmp_path / "public.csv").write_text("\n".join(lines))
        monkeypatch.setattr(public, "REGISTRY", tmp_path / "public.csv")
        monkeypatch.setenv("GPUSOURCES_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield folder
        server.shutdown()


def test_a_map_is_fetched_once(served, tmp_path):
    public.copy_aquila(tmp_path / "first")
    (served / "250+1").unlink()
    public.copy_aquila(tmp_path / "second")
    assert (tmp_path / "second/250.fits").read_text() == "aquila/aquila-250.fits"


def test_other_bytes_are_refused(served):
    (served / "70+1").write_text("a login page")
    with pytest.raises(ValueError, match="SHA256"):
        public.aquila_maps()


def test_the_checksums_are_those_of_the_maps_that_the_figures_rest_on(shared):
    rows = list(csv.DictReader(public.REGISTRY.read_text().splitlines()))
    found = [hashlib.sha256((shared / "data" / row["file"]).read_bytes()).hexdigest() for row in rows]
    assert found == [row["sha256"] for row in rows] and len(rows) == 5
