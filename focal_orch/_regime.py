"""All that the search and the fit choose by the number of free controls."""

from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Regime:
    """The sizes come from what a fit or a generation costs, and the other numbers from tuning."""

    sees_valleys: bool  # Anyone's shots lie close enough to show a valley between two peaks.
    full_degree: int  # up to which q has every term. The next have only their leading axes.
    dense: bool  # Each entry of the matrix is a column. With more, phases are swept.
    few: bool  # Generations and rounds are cheap, and each control gets a scale and a memory.
    motors: bool  # More are pixels: they move in groups, and have no backlash or own shape.
    dtype: str  # of the fit's columns
    link_from: int  # the pass in which the link joins the fit
    higher_from: int  # and the higher orders
    final_passes: int  # at most. Among pixels, false modes of the first passes are slow to fade.
    higher_floor: float  # their least prior, of what could just be detected
    higher_ceiling: float  # their largest, of a typical q: many controls each move less
    wandering_modes: int  # along which the optimum may move
    draws: tuple[int, int]  # of the errors, between rounds and at the end
    error_margin: float  # With few controls, the noise and the priors are themselves uncertain.
    inner_share: float  # of the survey's shots, which pin down the link


@cache
def regime(controls: int) -> Regime:
    dense, few, motors = controls <= 20, controls <= 30, controls <= 150
    return Regime(
        sees_valleys=controls <= 5,
        full_degree=4 if controls <= 6 else 3 if controls <= 12 else 2,
        dense=dense,
        few=few,
        motors=motors,
        dtype="float64" if dense else "float32",
        link_from=1 if dense else 2,
        higher_from=1 if dense else 3,
        final_passes=10 if motors else 20,
        higher_floor=0.3 if dense else 0.12,
        higher_ceiling=0.3 if dense else 0.06,
        wandering_modes=8 if dense else 3,
        draws=(24, 80) if dense else (3, 20),
        error_margin=1.2 if dense else 1.0,
        inner_share=0.4 if few else 0.25,
    )
