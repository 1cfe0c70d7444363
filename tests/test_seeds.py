"""The suite's own handling of chance."""

import ast
import itertools
from pathlib import Path

import pytest

from focal_orch import Focal
from seeds import always, fresh, rewind, usually


def tries(outcomes):
    """How often `usually` runs a test whose tries go so, and whether it passes."""
    count = itertools.count()

    def test():
        assert outcomes[next(count)] == "+"

    try:
        usually(test)()
    except AssertionError:
        return next(count), False
    return next(count), True


@pytest.mark.parametrize(
    ("outcomes", "passes"),
    [("++", True), ("-+++", True), ("---+++++", True), ("----", False), ("+-----", False)],
)
def test_passes_must_lead_by_two_before_misses_lead_by_four(outcomes, passes):
    assert tries(outcomes) == (len(outcomes), passes)


def test_what_must_always_hold_gets_no_second_try():
    holds = iter([False, True, True, True])

    @usually
    def test():
        always(next(holds), "safety")

    with pytest.raises(pytest.fail.Exception, match="Broken: safety"):
        test()


def test_a_search_without_a_seed_takes_the_suites_next():
    drawn = [Focal([0], evaluations=10).seed for _ in range(2)]
    rewind()
    assert drawn == [fresh(), fresh()] and drawn[0] != drawn[1]


def literal_seeds(path):
    text = path.read_text("utf-8")
    for node in ast.walk(ast.parse(text)):
        match node:
            case (
                ast.keyword(arg="seed", value=ast.Constant(value=int()))
                | ast.Call(func=ast.Attribute(attr="default_rng" | "Random"), args=[ast.Constant()])
            ) if "seed as released" not in text.splitlines()[node.lineno - 1]:
                yield f"{path.name}:{node.lineno}"


def test_every_seed_moves_with_the_shift():
    files = Path(__file__).parent.rglob("*.py")
    assert [place for path in files for place in literal_seeds(path)] == []
