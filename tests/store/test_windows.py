"""What can be checked of Windows's ways on any system."""

import re
from pathlib import Path, PureWindowsPath

import pytest
from sqlalchemy import make_url
from tiled.utils import path_from_uri

from focal_orch.store import _tiled
from focal_orch.store._folder import Folder
from focal_orch.store._journal import frame
from focal_orch.store._location import server_at

PATHS = [r"C:\Users\Zoë\50%41 runs", r"\\lab\share\runs", "D:/runs", "C://runs"]


@pytest.mark.parametrize("text", PATHS)
def test_a_path_is_no_server_and_comes_back_from_its_urls(text):
    assert server_at(text) is None
    path = PureWindowsPath(text) / "tables.db"
    assert PureWindowsPath(make_url(_tiled.database_url(path)).database) == path
    assert PureWindowsPath(path_from_uri(_tiled.storage_uris(Path(), path)[1])) == path


def test_a_servers_folder_has_a_name_that_windows_allows():
    slug = server_at("http://[::1]:8000/api/v1/metadata/a*b").slug
    assert PureWindowsPath(slug).parts == (slug,)
    assert not re.search(r'[<>:"|?*]', slug)


def test_runs_that_start_in_one_tick_of_the_clock_keep_their_order(tmp_path):
    folder, uids = Folder(tmp_path, create=True), list("hgfedcba")
    for scan_id, uid in enumerate(uids):
        start = {"uid": uid, "time": 1.0, "scan_id": scan_id}
        folder.journal(uid).write_bytes(frame("start", start))
    assert [start["uid"] for start in folder.starts(folder.uids())] == uids


def test_two_processes_may_create_a_store_at_once(tmp_path, monkeypatch):
    def refuse(draft, marker):
        marker.write_bytes(draft.read_bytes())  # The other was first, and has the file open.
        raise PermissionError

    monkeypatch.setattr(Path, "replace", refuse)
    Folder(tmp_path, create=True)
    assert {path.name for path in tmp_path.iterdir()} == {"focal-store.json", "journal"}
