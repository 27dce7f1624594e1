"""The prior odds of every form of curve and of noise, and the margin by which a rival is dropped.

A *cost* is minus the logarithm of a prior probability, and is subtracted from a log evidence.
"""

import math

# A rival this far behind in log evidence is a thousand times less probable. Every search prunes by this margin.
MARGIN = 7.0
# A lead of this much, odds of twenty to one, is strong evidence (Kass and Raftery, 1995).
STRONG = 3.0
# A part of a mixture with less weight than this hardly moves a 95 % band, and is not fitted in full.
LEAST_WEIGHT = 0.02

# The Gaussian processes of all orders share the prior weight of one form. About four of them differ enough to count.
PROCESS_COST = math.log(4)
# Choosing one of about fifty priors for a roughness profile, of which some seven fit alike.
PROFILE_COST = 2.0
# Few real curves are exactly a line, a decay or a pulse, so a form made of these has to earn more than its parts cost.
APPROXIMATE_FORM_COST = 2.0
# A ripple on a slow trend is what a chance peak of the spectrum looks like, so a trend that was not asked for pays.
TREND_COST = 3.0

# The prior weights of all forms that change with time add up to about three: the processes, the waves, and the rest.
ALL_FORMS = math.log(3)

# Each way in which noise may depart from white, normal noise of one size is taken to hold for one sensor in eight.
NOISE_COST = 2.0
# A curve that flickers from row to row may explain the data just as well as a sensor's error does. Such errors are
# common and such drives are rare, so the curve has to win by the margin.
FLICKER_COST = MARGIN

# The parts that shrinkage chooses from. Where it has a choice of n like parts, each costs log n more.
POLYNOMIAL_COST = 1.0
SMOOTH_SPECTRUM_COST = 2.0
DECAY_COST = 2.5
LOCAL_EVENT_COST = 1.0
# A wave with corners or jumps is less usual than a wave of two or three tones.
WAVE_SPECTRUM_COST = 3.0


def harmonic_cost(number: float) -> float:
    """High harmonics are weakly observed, so a false one does more harm than a missed one."""
    return 1 + 1.75 * math.log(number)


def change_points_cost(count: int) -> float:
    """The prior probability of so many change points falls as 1/(count + 1)²."""
    return 2 * math.log(count + 1)
