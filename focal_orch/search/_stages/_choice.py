"""Which stages a search has."""

from .._settings import Settings


def suits_a_sweep(settings: Settings) -> bool:
    return bool(settings.automatic and not settings.regime.dense and settings.space.periodic.all())


def climbs(settings: Settings) -> bool:
    """With few controls, only if the user has set the paper's parameters, or for a sweep."""
    return not (settings.regime.few and settings.homes) or suits_a_sweep(settings)


def seeks_scales(settings: Settings) -> bool:
    """Whether controls with no bounds are tried ever further, until the signal changes."""
    regime, wanted = settings.regime, settings.homes and settings.space.open_ended.any()
    return bool(wanted and (regime.few or (regime.motors and settings.probe)))
