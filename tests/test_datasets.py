import hashlib
import re
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from mri_rffast import RffastError, datasets
from mri_rffast.datasets import Entry, fetch_scan, read_manifest

CONTENT = bytes(range(256)) * 40


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A server on loopback, a manifest that lists only its one scan, and an empty cache."""
    site = SimpleNamespace(body=CONTENT, length=len(CONTENT), status=200, requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            site.requests.append(self.path)
            if site.status is None:
                return
            self.send_response(site.status)
            self.send_header("Content-Length", str(site.length))
            self.end_headers()
            self.wfile.write(site.body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        site.url = f"http://127.0.0.1:{server.server_port}/a%20folder/knee.mat"
        site.cached = tmp_path / "cache" / "mri_rffast" / "raw" / "knee.mat"
        site.given = tmp_path / "data" / "raw" / "knee.mat"
        entry = Entry("", "raw/knee.mat", site.url, hashlib.sha256(CONTENT).hexdigest(), "", "")
        monkeypatch.setattr(datasets, "read_manifest", lambda: {"knee": entry})
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("MRI_RFFAST_DATA", str(tmp_path / "data"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield site
        server.shutdown()
        thread.join()


def put(file, content):
    file.parent.mkdir(parents=True)
    file.write_bytes(content)


def test_a_scan_is_downloaded_once(site):
    assert fetch_scan("knee") == fetch_scan("knee") == site.cached
    assert site.cached.read_bytes() == CONTENT
    assert site.requests == ["/a%20folder/knee.mat"]


def test_the_data_folder_comes_before_the_cache(site):
    put(site.given, CONTENT)
    put(site.cached, CONTENT)
    assert fetch_scan("knee") == site.given
    assert not site.requests


def test_another_file_in_the_data_folder_is_refused_and_kept(site):
    put(site.given, b"mine")
    with pytest.raises(RffastError, match="wrong checksum"):
        fetch_scan("knee")
    assert site.given.read_bytes() == b"mine"


def test_a_header_may_differ_where_only_the_tail_is_checked(site, monkeypatch):
    entry = replace(datasets.read_manifest()["knee"], checked_tail=len(CONTENT))
    monkeypatch.setattr(datasets, "read_manifest", lambda: {"knee": entry})
    put(site.given, b"Doe^Jane" + CONTENT)
    assert fetch_scan("knee") == site.given
    for damaged in b"Doe^Jane" + CONTENT[:-1], CONTENT[1:]:
        site.given.write_bytes(damaged)
        with pytest.raises(RffastError, match="wrong checksum"):
            fetch_scan("knee")


def test_a_damaged_cache_is_repaired(site):
    put(site.cached, CONTENT[:100])
    with pytest.raises(RffastError, match="damaged copy"):
        fetch_scan("knee", download=False)
    assert fetch_scan("knee").read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"body": CONTENT[::-1]}, "wrong checksum"),
        ({"body": CONTENT[:100]}, "download failed"),
        ({"status": 404}, "HTTP 404"),
        ({"status": None}, "ConnectionError"),
    ],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_do(site, fault, cause):
    vars(site).update(fault)
    with pytest.raises(RffastError, match=cause) as caught:
        fetch_scan("knee")
    assert f"fetch {site.url} and save it as {site.cached}" in str(caught.value)
    assert "\n" not in str(caught.value)
    assert not list(site.cached.parent.iterdir())


def test_downloading_can_be_forbidden(site):
    with pytest.raises(RffastError, match=re.escape(site.url)):
        fetch_scan("knee", download=False)
    assert not site.requests


def test_only_a_download_needs_the_extra(site, monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(RffastError, match=r"\[datasets\].*save it as"):
        fetch_scan("knee")
    put(site.cached, CONTENT)
    assert fetch_scan("knee") == site.cached


def test_an_unknown_name_lists_the_known_ones(site):
    with pytest.raises(RffastError, match="choose from knee"):
        fetch_scan("elbow")


@pytest.mark.parametrize(("name", "entry"), read_manifest().items())
def test_every_entry_is_pinned_and_credited(name, entry):
    assert name in entry.path.replace("/", "_")
    assert re.fullmatch(r"https://\S+/[0-9a-f]{40}/\S+", entry.url)
    assert re.fullmatch(r"[0-9a-f]{64}", entry.sha256)
    assert all([entry.what, entry.licence, entry.credit])


def test_the_checksums_are_those_of_the_real_scans(scans):
    for name, entry in read_manifest().items():
        assert fetch_scan(name, download=False).resolve() == (scans / entry.path).resolve()
