"""The chance that a source of the catalogue is real: that its signal overlaps a true one by more than 0.7.

A Bayes factor cannot say that. It compares a source with its absence, and the rival of a source in a crowd is
another way to share out the same signal. So the chance is a logistic regression on blind searches of simulated
bands, in two features: how significant the source is, and how dense its surroundings are.
``python benchmarks/lisa.py probability`` repeats the fit.
"""

import numpy as np
from scipy.special import expit

from gwplugins.lisa.search.crowds.relaxation import significances
from gwplugins.lisa.search.fit import Fit

COEFFICIENTS = (0.35, 2.15, -9.29)
"""Of the columns of `features`."""
_BARELY_FOUND = 30.0  # The chi-square that the faintest sources in a catalogue save.


def features(fit: Fit) -> np.ndarray:
    """For each source: 1; ln of the chi-square that it saves, over a barely found one's; and its neighbours per bin."""
    response = fit.data.response
    bins = (fit.sources[:, 0] + fit.sources[:, 1] * response.middle_time) * response.duration
    half_width = response.half_width(fit.data.frequencies[-1])
    # A triangle of unit area, as wide as the range within which two sources share bins.
    nearness = np.maximum(1 - np.abs(bins - bins[:, None]) / (1.5 * half_width), 0)
    density = (nearness.sum(axis=1) - 1) / (1.5 * half_width)
    return np.column_stack([np.ones(bins.size), np.log(significances(fit).clip(1) / _BARELY_FOUND), density])


def probabilities(fit: Fit) -> np.ndarray:
    """The chance that each source of a window's fit is real."""
    return expit(features(fit) @ COEFFICIENTS)
