"""Deleting runs. A run is gone once its journal is, and the catalog follows."""

from collections.abc import Iterable

from focal_orch._runs import entry_of
from focal_orch.store._folder import Folder, require_writable, sync
from focal_orch.store._journal import Document
from focal_orch.store._listing import pick
from focal_orch.store._order import scan_id_of

SERVERS_KEEP = "Runs on a Tiled server stay there. Delete them with Tiled's own client."


def deletable(folder: Folder, names: Iterable[str | int]) -> list[Document]:
    """The start documents of these runs, oldest first. Raises unless all of them may go."""
    require_writable(folder.path)
    starts = folder.starts(folder.uids())
    uids = {pick(starts, name, beyond_doubt=True) for name in names}
    needing, later = set(uids), []
    for start in starts:
        if start["uid"] in uids and folder.stop(start["uid"]) is None:
            raise _being_written(start["uid"])
        if start["uid"] not in uids and entry_of(start).get("resumes") in needing:
            needing.add(start["uid"])
            later.append(start["uid"][:8])
    if later:
        raise ValueError(
            "Nothing is deleted, because later runs go on from these shots and cannot be read "
            f"without them. To delete those too, add {' '.join(later)}"
        )
    return [start for start in starts if start["uid"] in uids]


def delete_journals(folder: Folder, starts: list[Document]) -> None:
    folder.spend_scan_ids(max(map(scan_id_of, starts), default=0))
    for start in reversed(starts):  # A kill must not leave a run without the one that it resumes.
        with folder.claim(uid := start["uid"]) as abandoned:
            if not abandoned:
                raise _being_written(uid)
            folder.journal(uid).unlink(missing_ok=True)
            sync(folder.journals)


def _being_written(uid: str) -> ValueError:
    return ValueError(f"Run {uid[:8]} is still being written, so it cannot be deleted.")
