"""Seeing a run while it goes on, from its own process or from another."""

from focal_orch.live._broadcast import Broadcast
from focal_orch.live._network import serialize
from focal_orch.live._progress import Progress
from focal_orch.live._watcher import Watcher

__all__ = ["Broadcast", "Progress", "Watcher", "serialize"]
