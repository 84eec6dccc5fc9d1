"""The numbers that steer a cross interpolation, each with its reason."""

# --- What one bond may do

# The error that one bond may add, relative to the value at a point. The errors of all bonds, and
# the terms that cancel in the result, may magnify it some hundred times. That still keeps the
# promised 1e-9, and as a rule 1e-11.
PRECISION = 5e-13
# Waves, polynomials and exponentials can keep all their digits at next to no cost, so that a
# difference which should be zero is.
CLOSED_FORM_BOND, FINEST_PRECISION = 16, 5e-15
# What rounding may have done to a number, relative to those it was computed from: some 20 ε,
# because the perturbed copy's estimate of them scatters.
NOISE = 4e-15
# No pivot below this share of the largest value is more than rounding.
SMALLEST_THRESHOLD = 2e-15
# One bond's share of tol: the errors of several bonds add up, and interpolation magnifies them.
BOND_SHARE = 1 / 10
# A row's lowest values are taken for zero crossings, which hold none of its sum.
IGNORED_SHARE = 0.12
# Each exact zero costs a pivot, so only a few lone ones are kept, for a division to find.
LONE_ZEROS = 3
# So few columns are interpolated exactly anyway.
FEW_COLUMNS = 4
# The error of a capped result, as a multiple of its worst bond's.
CAP_COST = 14.0

# --- Which pivots a sweep tries

# A point whose component is this far below the other points' is a feature of its own.
FEATURE_DEPTH = 1e4
# Points where two features meet, beyond half the bond. Later sweeps find any others.
MEETING_POINTS = 24
# A bond that uses more than this share of its columns may have wanted more.
SATURATED = 0.85
# The candidates at a branching node grow as the square of the bond, so the way down draws only
# this many for each point that it may keep.
CANDIDATES_PER_POINT = 40
# Up to this size, singular vectors are no better a basis than pivots.
SMALL_BLOCK = 24
# Under a cap, the way down keeps the pivots that are this much weaker than the weakest at the cap.
DEPTH_BELOW_CAP = 2

# --- When the sweeps end

# Random columns at each bond, which only the test sees. With all rows, that is thousands of points.
TEST_POINTS = 16
# The test points may fall short of the largest error by this factor.
TEST_MARGIN = 0.7
# No test can confirm a smaller error, relative to the largest value.
SMALLEST_ERROR = 3e-13
# How many times one bond's pointwise tolerance the errors of all bonds may add up to.
SLACK = 400.0
# Half the promised 1e-9, since a test falls short of the largest error. More earns a warning.
PROMISED = 5e-10
# Sweeps without progress before the best fit is returned. A pointwise fit gets one more, since its
# tolerance is as a rule only tightened after the second.
PATIENCE, POINTWISE_PATIENCE = 2, 3
# Errors that have piled up over the bonds are a few times too large, so one such step mends them.
TIGHTENING = 4
# An error within this factor of the threshold has piled up. A larger one is a missed feature.
PILED_UP = 100
# A quotient whose bonds grew by more than this is still finding its poles.
GROWTH = 1.1
# A sweep can double a bond, so this is ample for any cap.
MAX_SWEEPS = 14
