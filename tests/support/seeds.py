"""Chance in the tests. FOCAL_TEST_SHIFT=1, 2, … moves every seed, as they all count from `SEED`."""

import functools
import os
import random

import pytest

SEED = 1000 * int(os.environ.get("FOCAL_TEST_SHIFT") or 0)
_LEAD_TO_PASS, _LEAD_TO_FAIL = 2, 4
_stream = random.Random(SEED)


def fresh():
    """A seed that this test has not had yet. A search that is given no seed takes one of these."""
    return _stream.getrandbits(31)


def rewind():
    _stream.seed(SEED)


def usually(test):
    """Run a test of a whole search again and again, until passes lead by two or misses by four.

    A test that misses one try in 20 then fails once in 130,000 runs, and one that misses one in 10,
    once in 6,600. One that passes only one try in 10 is caught 99 times in 100.

    Each try needs new chance: from `fresh()`, the `rng` fixture, or a search without a seed. Only
    an `assert` gets another try, so check what must hold every time with `always`.
    """

    @functools.wraps(test)
    def tried(*args, **kwargs):
        __tracebackhide__ = True
        lead = 0
        while lead < _LEAD_TO_PASS:
            try:
                test(*args, **kwargs)
                lead += 1
            except AssertionError as miss:
                print("A try missed:", miss)
                lead -= 1
                if lead == -_LEAD_TO_FAIL:
                    raise

    return pytest.mark.statistical(tried)


def first_that(suits, make):
    """A search for a fixture, whose tests are about something else. One in 10 may be unfit."""
    for _ in range(6):
        if suits(made := make()):
            return made
    pytest.fail("Six searches in a row did not suit this fixture")


def always(holds, promise):
    __tracebackhide__ = True
    if not holds:
        pytest.fail(f"Broken: {promise}")
