"""A detector that writes its own files, as a queue of frames that await their rows."""

import asyncio
import contextlib
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bluesky.utils import maybe_await

from focal_orch._bluesky import asset_documents
from focal_orch._ophyd import streamed_fields
from focal_orch.plans._actions import sentence
from focal_orch.plans._records import StandIn

Asset = tuple[str, Any]  # a document, after its name


@dataclass
class _Frame:
    assets: list[Asset]
    reading: dict[str, Any] | None = None  # None if the camera was not read in time


class Camera(StandIn):
    """Reads as the oldest of a camera's frames that has no row yet.

    A camera hands over each document only once, and the RunEngine would lose it with an event that
    is dropped. So they are fetched beforehand, and kept until their event is saved.
    """

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self.frames: deque[_Frame] = deque()
        self.exposure: Any = None  # the status of a trigger whose frame has not been fetched
        self._resources: list[Asset] = []
        self._missing = 0  # triggers that have left no frame so far
        self._fetching: asyncio.Future[str] | None = None

    @property
    def writes_files(self) -> bool:
        return any("external" in key for key in self.keys.values())

    def fetch(self) -> asyncio.Future[str]:
        """Read the camera, in a task that no pause cuts short. That gives what went wrong."""
        if self._fetching is None or self._fetching.done():
            self._fetching = asyncio.ensure_future(self._fetch())
        return self._fetching

    def read(self) -> dict[str, Any]:
        frame = self.frames[0]
        if frame.reading is not None:
            return frame.reading
        reading = super().read()
        fields = [field for field in reading if "external" in self.keys[field]]
        for field, datum_id in zip(fields, _datum_ids(frame.assets), strict=False):
            reading[field]["value"] = datum_id
        return reading

    def collect_asset_docs(self) -> list[Asset]:
        return self._resources + self.frames[0].assets

    def advance(self) -> None:
        """The frame that was read has its row."""
        self._resources = []
        self.frames.popleft()

    async def _fetch(self) -> str:
        exposed = self.exposure is None or (self.exposure.done and self.exposure.success)
        reading, assets, problem = None, [], ""
        try:
            reading = dict(await maybe_await(self.device.read()))
        except Exception as error:
            problem = sentence(error)
        try:
            async for asset in asset_documents(self.device):
                assets.append(asset)
        except Exception as error:
            exposed, problem = False, problem or sentence(error)
        self._resources += [asset for asset in assets if asset[0].endswith("resource")]
        frames = self._frames_in(assets, reading, exposed)
        self._missing = max(0, self._missing + 1 - len(frames))
        self.frames += frames
        self.exposure = None
        return problem or (f"one trigger gave {len(frames)} frames" if len(frames) > 1 else "")

    def _frames_in(self, assets: list[Asset], reading: Any, exposed: bool) -> list[_Frame]:
        """Oldest first. There are several if an earlier trigger's frame has come late."""
        named = {r["value"] for r in (reading or {}).values() if isinstance(r["value"], str)}
        datums = [asset for asset in assets if asset[0] == "datum"]
        own = [asset for asset in datums if asset[1]["datum_id"] in named]
        if datums and not own and not exposed:
            reading = None  # It is still that of an earlier frame.
        frames = _streamed(assets)
        if not frames and (datums or (exposed and reading is not None)):
            if self._missing and own and len(datums) % len(own) == 0:
                late, datums = [asset for asset in datums if asset not in own], own
                frames = [_Frame(late[i : i + len(own)]) for i in range(0, len(late), len(own))]
            frames.append(_Frame([]))
        if frames:
            frames[-1] = _Frame(frames[-1].assets + datums, reading)
        return frames


def refuse_frames(objective: Any, cameras: list[Any], fields: Mapping[str, Any]) -> None:
    """An objective cannot have a frame that goes to a file. Better to say so before any move."""
    frames = [field for camera in cameras for field in streamed_fields(camera)]
    frames += [field for field, key in fields.items() if key.get("external")]
    if frames and callable(objective):
        try:
            with contextlib.suppress(Exception):
                objective(_NoReadings())
        except _Asked as asked:
            objective = asked.args[0]
    if objective in frames:
        raise ValueError(
            f"the objective needs {objective!r}, a frame that its camera writes to a file and the "
            "plan never sees. Use a number that the camera works out, such as a statistics "
            "plugin's total, or add the signal that holds its image to the detectors."
        )


class _Asked(BaseException):
    """Stops an objective as it asks for its first reading, so that it sees no made-up one."""


class _NoReadings(Mapping[str, Any]):
    def __getitem__(self, field: str) -> Any:
        raise _Asked(field)

    def __iter__(self) -> Iterator[str]:
        raise _Asked(None)

    def __len__(self) -> int:
        raise _Asked(None)


def _streamed(assets: list[Asset]) -> list[_Frame]:
    """A stream datum may span several frames, and an event takes only one."""
    parts: dict[int, list[Asset]] = defaultdict(list)
    counts: Counter[str] = Counter()
    for name, doc in assets:
        if name == "stream_datum":
            indices = range(doc["indices"]["start"], doc["indices"]["stop"])
            for index in indices:
                uid = doc["uid"] if len(indices) == 1 else f"{doc['uid']}-{index}"
                part = doc | {"uid": uid, "indices": {"start": index, "stop": index + 1}}
                parts[counts[doc["stream_resource"]]].append((name, part))
                counts[doc["stream_resource"]] += 1
    return [_Frame(part) for part in parts.values()]


def _datum_ids(assets: list[Asset]) -> list[str]:
    return [doc["datum_id"] for name, doc in assets if name == "datum"]
