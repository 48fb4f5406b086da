import random

import numpy as np
import pytest

from tests.support.problems import least_costs, random_tariff
from vsps.solvers.lp.curve import Curve


@pytest.mark.parametrize("seed", range(60))
def test_a_mix_is_the_cheapest_and_the_solvers_curves_never_exceed_it(seed):
    dice = random.Random(seed)
    tariff, (fewest, limit) = random_tariff(dice), sorted(dice.sample(range(12), 2))
    counts = np.arange(fewest, limit + 1)
    least = least_costs(tariff, counts)
    assert [tariff.mix(count).cost for count in counts.tolist()] == pytest.approx(least)
    curve, added = Curve(tariff, fewest, limit, limit), least - least[0]
    assert (curve.fractional(counts) <= curve.whole(counts) + 1e-9).all()
    assert (curve.whole(counts) <= added + 1e-9).all()
    assert (np.diff(curve.prices) > 0).all()
    if all(offer.size == round(offer.size, 2) for offer in tariff.offers):
        assert curve.whole(counts) == pytest.approx(added)
