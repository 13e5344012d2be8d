"""The schedule and the rule for stragglers, which our chains and the stock ensembles share."""

import numpy as np
import pytest
from bilby.core.prior import PriorDict, Uniform

from gwplugins.samplers.chains.burn_in import Schedule, stragglers
from gwplugins.samplers.target.prior import Space


def test_the_last_stretch_is_never_the_shortest():
    schedule, checks = Schedule(0, 1000), [100]
    while not schedule.is_spent(checks[-1]):
        checks.append(schedule.next_check(checks[-1], checks[-1]))
    assert checks == [100, 200, 400, 1000]


@pytest.mark.parametrize(("step", "drift", "ends"), [(500, 0, True), (499, 0, False), (500, 5, False)])
def test_burn_in_ends_when_it_is_long_enough_and_steady(step, drift, ends):
    records = np.random.default_rng(0).normal(size=(200, 4, 3))
    records[..., -1] += np.linspace(0, drift, 200)[:, None]
    assert Schedule(500, 1000).may_end(step, records, 2) == ends


def test_a_mode_is_judged_by_its_weight_and_not_by_its_height():
    """Gaussian modes, of which the second is as heavy as the first and as low as the third."""
    rng = np.random.default_rng(0)
    space = Space(PriorDict({name: Uniform(-10, 10) for name in "xyz"})).survey(rng)
    widths, log_weights = np.array([1e-3, 1, 1e-3, 1e-3]), np.array([0, 0, 3 * np.log(1e-3), -5])
    points = widths[:, None] * rng.normal(size=(200, 4, 3))
    assert stragglers(space, points, log_weights - 3 * np.log(widths), 0).tolist() == [
        False,
        False,
        True,
        False,
    ]
