"""Which command and features each draw has. The first round has every pair of features under every command."""

from functools import cache
from itertools import combinations, count, zip_longest

import numpy as np

from crossed.systems import FEATURES, IN_TIME, NoRoom, build

LONG_RUN = set(FEATURES) - {"absorb"}
STEADY = LONG_RUN - IN_TIME
TAKES = {
    "stationary": LONG_RUN,
    "evolve": set(FEATURES),
    "passage": set(FEATURES),
    "spectrum": STEADY,
    "chain": STEADY,
    "sweep": LONG_RUN,
    "converge": LONG_RUN,
    "fit": set(FEATURES),
    "control": STEADY - {"modes", "rate", "guard"},
}
MAIN = ("stationary", "evolve", "passage")  # The other commands are built on these, so later rounds have these alone.
MOST_FEATURES = 4


def system_for(command, features, random):
    """Raises NoRoom."""
    ends = {"until"} if command in ("passage", "fit") and "absorb" not in features else set()
    return build({*features, *ends}, random, is_long_run=command not in ("evolve", "passage", "fit"))


@cache
def _size(command, features):
    """The number of coordinates that these features need, or None if a plane has no room for them."""
    try:
        return max(system_for(command, features, np.random.default_rng(seed)).size for seed in range(3))
    except NoRoom:
        return None


def pairs_of(command):
    """Those that a command takes, and that there is room for."""
    return [pair for pair in map(frozenset, combinations(sorted(TAKES[command]), 2)) if _size(command, pair)]


def _cover(command, random, most):
    """Sets of features that hold every pair. Each grows by the feature that brings the most pairs still wanted.

    A set that fits on a line stays there, where it is quick to solve.
    """
    wanted = pairs_of(command)
    random.shuffle(wanted)
    wanted.sort(key=lambda pair: _size(command, pair))
    while wanted:
        features = wanted[0]
        while len(features) < most:
            size = _size(command, features)
            others = [each for each in sorted(TAKES[command] - features) if _size(command, features | {each}) == size]
            gains = [sum(each in pair and bool(features & pair) for pair in wanted) for each in others]
            if not any(gains):
                break
            features |= {others[int(np.argmax(gains + random.random(len(gains))))]}
        wanted = [pair for pair in wanted if not features >= pair]
        yield command, tuple(sorted(features))


@cache
def round_of(number):
    """The commands take turns, so that any stretch of draws is a fair sample."""
    random = np.random.default_rng(number)
    covers = [_cover(command, random, 3 if number else MOST_FEATURES) for command in (MAIN if number else TAKES)]
    return [draw for turn in zip_longest(*covers) for draw in turn if draw]


def draw(index):
    """The command and the features."""
    for number in count():
        if index < len(round_of(number)):
            return round_of(number)[index]
        index -= len(round_of(number))
    raise AssertionError
