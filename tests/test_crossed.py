import crossed
import pytest
from crossed import schedule

SAMPLE = [index for index in range(27) if schedule.draw(index)[0] not in ("converge", "fit")]
IN_A_PLANE = [157, 160, 166, 168, 172]
WITH_DRAWS_OR_STICK_WALLS = [273, 284, 286, 343, 435, 487]


@pytest.mark.parametrize("command", schedule.TAKES)
def test_the_first_two_rounds_have_every_pair_of_features(command):
    draws = [set(features) for each, features in schedule.round_of(0) + schedule.round_of(1) if each == command]
    assert all(any(pair <= features for features in draws) for pair in schedule.pairs_of(command))


@pytest.mark.parametrize("index", [*SAMPLE, 7, 24, *IN_A_PLANE, *WITH_DRAWS_OR_STICK_WALLS])
def test_a_model_that_crosses_features_agrees_with_paths_and_with_itself(index):
    verdict = crossed.judge(index, by_paths=index < 12)
    assert (verdict.refusal, verdict.faults, verdict.unchecked) == ("", [], [])
