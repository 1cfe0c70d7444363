"""The stages, and where a search is put together."""

from .._settings import Settings
from .._stage import Stage
from ._choice import suits_a_focus
from ._climb import Climb
from ._focus import Focus, Glance
from ._home import Home
from ._probe import FirstLadder, TopLadder
from ._steps import Scales
from ._survey import Survey
from ._sweep import Sweep
from ._warm import Warm

# Raise this when a stage chooses otherwise or saves another state. Older runs are then taken over.
STRATEGY = 6


def make_stages(settings: Settings) -> dict[str, Stage]:
    """In order, by the names of their saved states. One that does not apply proposes nothing."""
    climb = Climb(settings)
    glance, focus = {"glance": Glance()}, {"focus": Focus(settings)}
    return {
        **({"warm": Warm(settings, settings.prior)} if settings.prior else {}),
        **(glance if suits_a_focus(settings) else {}),
        "ladder": FirstLadder(),
        "climb": climb,
        "sweep": Sweep(settings),
        **(focus if suits_a_focus(settings) else {}),
        "climb_again": climb,  # if the sweep did not suit the landscape
        "home": Home(settings),
        "scales": Scales(settings),
        "top": TopLadder(),
        "survey": Survey(settings),
    }
