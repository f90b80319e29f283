import battery
import pytest


@pytest.mark.parametrize("family", battery.FAMILIES)
def test_a_random_model_is_answered_within_three_times_its_estimate(family):
    verdict = battery.judge(family, seed=0)
    assert not verdict.refusal
    assert verdict.ratio < 3
