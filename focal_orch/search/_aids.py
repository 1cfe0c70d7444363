"""The keywords `prior` and `basis`, and what they make of a search's settings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from focal_orch._keywords import Controls, name_of
from focal_orch._space import Allowed, Array, Embedding
from focal_orch.hessian import Basis, HessianResult
from focal_orch.hessian._draws import is_fitted

from ._bounds import Bounds, read_bounds
from ._prior import FAINT, Prior, prior_from
from ._resolve import BY_COEFFICIENT, in_basis, predicate
from ._settings import Settings

_TEXTS = "a Basis, a matrix, 'dispersion', 'dispersion:4', 'smooth:8' or 'modes:5'"


@dataclass(frozen=True, eq=False)
class Aids:
    prior: HessianResult | None
    basis: Basis | None
    by_coefficient: dict[str, dict[str, Any]]  # by keyword, the entries that name one

    def reaches_prior(self, settings: Settings) -> bool:
        """Whether a search from the start of these real controls could try the prior's setting."""
        if self.prior is None or self.basis is None:
            return True
        there = Embedding(self.basis.matrix, settings.x0, settings.space)
        return there.point_of(self.prior.setting) is not None

    def applied(self, real: Settings, options: Mapping[str, Any]) -> Settings:
        """To the settings of the real controls, which came from these `options`."""
        settings, prior = real, self.prior
        if self.basis is not None:
            bounds = self._earlier_bounds(real) | self.by_coefficient.get("bounds", {})
            settings = in_basis(real, self.basis, options, self.by_coefficient | {"bounds": bounds})
        if prior is None:
            return settings
        if settings.survey == 0:
            raise ValueError("a prior needs shots of its own, so it cannot go with survey=0")
        optimum, way = _optimum(prior, settings), settings.coordinates
        if (kept := handed_on(prior, settings)) is not None:
            uid = vars(prior)["_run"].get("uid")
            return replace(settings, prior=replace(kept, uid=uid, optimum=optimum))
        tangent, space = way.tangent(optimum).matrix.toarray(), settings.reduced.space
        kept = prior_from(in_terms_of(prior, settings), optimum, tangent, space)
        return replace(settings, prior=kept)

    def _earlier_bounds(self, real: Settings) -> dict[str, Any]:
        """Of the coefficients that the prior's run had too, counted from today's start."""
        before, basis = run_of(self.prior), self.basis
        if self.prior is None or basis is None or before is None or before.basis is None:
            return {}
        start = before.embedding.point_of(real.x0)
        start = before.embedding.point_of(self.prior.setting) if start is None else start
        start = before.x0 if start is None else start
        low, high = (before.low - start).clip(max=0), (before.high - start).clip(min=0)
        low, high = np.where(before.free, [low, high], 0)
        shapes = dict(zip(basis.names, basis.matrix.T * real.free, strict=True))
        return {
            name: (low[k], high[k])
            for k, name in enumerate(before.names or ())
            if name in shapes and np.allclose(shapes[name], before.basis.matrix[:, k], atol=0)
        }


def read_aids(
    given: Mapping[str, Any], controls: Controls, travel: Bounds | None = None, nm: Any = None
) -> tuple[Aids, dict[str, Any]]:
    """Those, and the other keywords for the real controls, with what the prior's run kept to.

    `travel` and `nm` are the limits and the wavelengths that any devices declare.
    """
    options = {name: value for name, value in given.items() if value is not None}
    prior = earlier_result(options.pop("prior")) if "prior" in options else None
    if prior is not None:
        _check_alike(prior, controls, options)
        nm = prior.wavelengths if nm is None else nm
    basis, own = _read_basis(options.pop("basis", None), prior, controls, nm), {}
    for keyword in (k for k in BY_COEFFICIENT if basis and isinstance(options.get(k), Mapping)):
        entries, names = options.pop(keyword), basis.names if basis else ()
        own[keyword] = {k: v for k, v in entries.items() if name_of(k) in names}
        if rest := {k: v for k, v in entries.items() if name_of(k) not in names}:
            everything = (*names, *(controls.names or options.get("names") or ()))
            Controls(len(everything), everything).entries(keyword, rest)  # to name a slip
            options[keyword] = rest
    if prior is not None:
        options = _kept_to(prior, controls, options, travel)
    return Aids(prior, basis, own), options


def earlier_result(given: Any) -> HessianResult:
    if not isinstance(given, HessianResult):
        if isinstance(given, int | float | np.ndarray | dict):
            raise TypeError(
                "expected an earlier result, or a run from a catalog such as store.catalog[uid], "
                f"not {given!r:.60}"
            )
        # Only a stored run needs the layer that reads it, which lies above this one.
        given = import_module("focal_orch._runs").final_result(given)
    if given.scales is not None:
        raise ValueError("a scaled result is not in the devices' units. Give the one it came from.")
    return given


def run_of(result: HessianResult | None) -> Settings | None:
    """The settings of its run. Someone's scan has none."""
    entry = {} if result is None else vars(result)["_run"]
    return Settings.from_json(entry["settings"]) if entry else None


def allowed_again(allowed: Any, before: Settings | None) -> Allowed | None:
    if allowed is None and before and before.restricted:
        raise ValueError(
            "the run kept to a function that cannot be stored. Give it again as allowed=."
        )
    return predicate(allowed)


def in_terms_of(result: HessianResult, settings: Settings) -> HessianResult:
    """In the coefficients of today's basis, if there is one."""
    own, shapes = vars(result)["_embedding"], settings.basis
    if shapes is None or (own and np.array_equal(own.matrix, shapes.matrix)):
        return result
    if not is_fitted(result):
        return replace(result, method="covariance", wavelengths=None)  # It has only its optimum.
    return result.project(Basis(shapes.matrix, settings.names, settings.units))


def handed_on(result: HessianResult, settings: Settings) -> Prior | None:
    """A warm start for the optimum alone knows less of the Hessian than its own prior did."""
    before = run_of(result)
    if result.trusted or not before or (before.goal == "hessian" and before.target is None):
        return None
    shapes = [s.basis and s.basis.matrix.tobytes() for s in (before, settings)]
    same = np.array_equal(before.free, settings.free) and before.log == settings.log
    measured = before.prior is not None and len(before.prior.reach) > 0
    if not (before.prior and same and measured and shapes[0] == shapes[1]):
        return None
    kept, gain = before.prior, result.signal / (before.prior.signal or np.inf)
    if not gain > FAINT:
        return kept
    depth = kept.depth * (gain if kept.is_lit(settings.sign) else 1)
    return replace(kept, signal=result.signal, depth=depth)


def _optimum(result: HessianResult, settings: Settings) -> Array:
    """In the search's coordinates, within today's bounds; or the start, if it is out of reach."""
    point = settings.embedding.point_of(result.setting) if settings.basis else result.setting
    point = settings.reachable.space.confine(settings.x0 if point is None else point)
    return settings.coordinates.points(point)


def _check_alike(prior: HessianResult, controls: Controls, options: Mapping[str, Any]) -> None:
    if len(prior.setting) != controls.count:
        raise ValueError(
            f"the earlier result has {len(prior.setting)} controls, and there are {controls.count}"
        )
    before = run_of(prior)
    names = before.real.names if before and vars(prior)["_embedding"] else prior.names
    if names and controls.names and names != controls.names and len(names) == controls.count:
        what = "the controls in the order" if {*names} == {*controls.names} else "the controls"
        listed = Controls(len(names), names).listed([True] * len(names))
        raise ValueError(f"the earlier result has {what} {listed}")
    if options.get("maximize", prior.maximize) != prior.maximize:
        raise ValueError(f"the earlier result is of a {'maximum' if prior.maximize else 'minimum'}")
    allowed_again(options.get("allowed"), before)


def _kept_to(
    prior: HessianResult, controls: Controls, options: dict[str, Any], travel: Bounds | None
) -> dict[str, Any]:
    """The keywords, and in the place of any that are left out, those of the prior's run."""
    if (before := run_of(prior)) is None:
        own = {"period": prior.period, "names": prior.names, "units": prior.units}
        return ({} if vars(prior)["_embedding"] else own) | {"maximize": prior.maximize} | options
    real, bounds = before.real, options.get("bounds")
    kept = {name: getattr(real, name) for name in ("names", "units", "max_move", "approach")}
    kept |= {"maximize": prior.maximize, "max_step": real.max_step, "max_drop": real.max_drop}
    kept |= {"log": real.log, "period": real.period if vars(prior)["_embedding"] else prior.period}
    controls = Controls(controls.count, controls.names or real.names)
    for name in "max_move", "approach", "max_step", "period":  # One by name leaves the others.
        if isinstance(options.get(name), Mapping) and kept[name] is not None:
            both = zip(controls.entries(name, options[name]), kept[name], strict=True)
            options = options | {name: [old if new is None else new for new, old in both]}
    if bounds is None or isinstance(bounds, Mapping):
        left_out = [pair is None for pair in controls.entries("bounds", bounds)]
        walls = np.clip([real.low, real.high], *(travel or (-np.inf, np.inf)))
        low, high = np.where(left_out, walls, read_bounds(bounds, controls, real.x0))
        options = options | {"bounds": (low, high)}
    return {name: value for name, value in kept.items() if value is not None} | options


def _read_basis(
    given: Any, prior: HessianResult | None, controls: Controls, nm: Array | None
) -> Basis | None:
    if given is None:
        if prior is None or not (embedding := vars(prior)["_embedding"]):
            return None
        return Basis(embedding.matrix, prior.names, prior.units)
    if isinstance(given, str):
        given = _ready_made(given, prior, controls.count, nm)
    basis = given if isinstance(given, Basis) else Basis(given)
    if len(basis.matrix) != controls.count:
        raise ValueError(f"the basis has {len(basis.matrix)} controls, and x0 has {controls.count}")
    for name in {*basis.names} & {*(controls.names or ())}:
        raise ValueError(f"{name!r} names both a control and a shape of the basis; rename one")
    return basis


def _ready_made(text: str, prior: HessianResult | None, n: int, nm: Array | None) -> Basis:
    kind, colon, number = text.strip().lower().partition(":")
    if kind not in ("dispersion", "smooth", "modes") or (colon and not number.isdecimal()):
        raise ValueError(f"basis must be {_TEXTS}, not {text!r:.60}")
    if kind == "smooth":
        return Basis.smooth(n, int(number or min(n, 8)))
    if kind == "modes":
        if prior is None:
            raise ValueError("a basis of modes needs the prior whose modes they are")
        return Basis.modes(prior, int(number or max(1, min(prior.rank, 8))))
    if nm is None:
        raise ValueError(
            "a basis of dispersion needs each control's wavelength. Give the shaper a "
            "calibration, or use Basis.dispersion(nm)."
        )
    return Basis.dispersion(nm, range(2, max(2, min(int(number or 3), 10)) + 1))
