"""The order in which runs were taken, which their times do not tell if the clock was set back."""

from collections import Counter
from collections.abc import Iterable, Sequence

from focal_orch.store._journal import Document


def in_order(starts: Iterable[Document], listed: Sequence[str]) -> list[Document]:
    """Start documents as their runs were taken. In `listed`, a uid's last place counts."""
    places = {uid: place for place, uid in enumerate(listed)}
    likely = _likely_order(starts)
    known = iter(sorted((s for s in likely if s["uid"] in places), key=lambda s: places[s["uid"]]))
    return [next(known) if start["uid"] in places else start for start in likely]


def scan_id_of(start: Document) -> int:
    scan_id = start.get("scan_id")
    return scan_id if isinstance(scan_id, int) else 0


def _likely_order(starts: Iterable[Document]) -> list[Document]:
    """By time, but never before the previous scan id, unless several runs have either id."""
    numbered = sorted(starts, key=scan_id_of)  # This also settles ties, as Windows's clock has.
    uses = Counter(map(scan_id_of, numbered))
    times: list[float] = []
    for start in numbered:
        scan_id = scan_id_of(start)
        follows = scan_id > 1 and uses[scan_id] == uses[scan_id - 1] == 1
        times.append(max(start["time"], times[-1]) if follows else start["time"])
    return [numbered[index] for index in sorted(range(len(times)), key=times.__getitem__)]
