"""A choice never raises because of its scores."""

import numpy as np

from dpate._privacy.noise import Noise


def test_a_choice_does_not_raise_under_the_callers_floating_point_settings():
    with np.errstate(all="raise"):
        assert Noise().choose(np.array([0.0, 1e5, 2e3, 1e4]), np.zeros(4), zeta=1) == 0
