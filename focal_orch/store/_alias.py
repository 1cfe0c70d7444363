"""A plain name for a folder whose own name Tiled cannot use."""

import contextlib
import hashlib
import locale
import os
import sys
from pathlib import Path

from platformdirs import user_cache_path

from focal_orch.store import _tiled


class NoAlias(OSError):
    """The folder needs a link, and none can be made."""


def plain_name(folder: Path) -> Path:
    """The folder itself, or else a link to it that is the same for each of the user's processes."""
    if _is_plain(folder):
        return folder
    name = hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
    link = user_cache_path("focal-orch", appauthor=False) / "links" / name
    if _is_plain(link):
        with contextlib.suppress(OSError):  # It may be there already.
            link.parent.mkdir(parents=True, exist_ok=True)
            make_link(link, folder)
        if link.resolve() == folder:
            return link
    raise NoAlias(f"Tiled cannot use the name of {folder}, and {link} cannot be made a link to it")


def _is_plain(path: Path) -> bool:
    try:
        # Tiled writes the URL of a new database into a file, in the locale's encoding.
        _tiled.database_url(path).encode("utf-8" if sys.flags.utf8_mode else locale.getencoding())
    except UnicodeEncodeError:
        return False
    return _tiled.survives_as_uri(path)


def make_link(link: Path, folder: Path) -> None:
    if sys.platform == "win32":  # A symbolic link takes a privilege there, and a junction none.
        import _winapi

        _winapi.CreateJunction(str(folder), str(link))
    else:
        link.symlink_to(folder)
