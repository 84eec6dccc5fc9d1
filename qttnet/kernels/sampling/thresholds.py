"""The numbers that steer the learning of a sampled function, each with its reason."""

# --- What is asked of a fit

# One bond's share of tol: the errors of several bonds add up, and interpolation magnifies them.
BOND_SHARE = 1 / 12
# The searches may fall short of the true largest error, and of the summed one.
SEARCH_MARGIN, SUM_MARGIN = 0.6, 0.5
# A weighted sum of 2^60 rounding errors cannot be promised below this.
SMALLEST_SUMMED_ERROR = 1e-12

# --- When the sweeps end

# Sampling finds features one by one, so it takes more sweeps than an expression of networks.
MAX_SWEEPS = 30
# Sweeps in a row without progress. A fresh test may still find what the last ones missed.
PATIENCE = 4
# Bonds that grew by less than the first have settled, and by less than the second have stalled.
SETTLED_GROWTH, STALLED_GROWTH = 1.08, 1.02
# Along an edge the error is all or nothing, so progress is this share of the wrong points or less.
FEWER_WRONG = 0.7
# A capped fit that is still this wrong after some sweeps is of noise, and will not get better.
HOPELESS_ERROR, EARLY_SWEEPS = 0.3, 3

# --- How the next sweep is changed

# Up to this sum of the operands' bonds, a sweep is bound by Python's cost per node, so each node
# takes several bits. Two need no more values than one by one, and three would. On several
# axes the bonds of a result grow fast, and fused bits would take up to twice the values for that.
BOUND_BY_PYTHON, FUSED_BITS = 16, 2
# While the error is large, a wide sweep is not worth making more accurate than this share of it.
DEAR_BOND, GAIN_PER_SWEEP = 48, 3e-6
# From this share of the cap on, the cap may decide, and the best basis is worth its cost.
NEAR_THE_CAP = 0.8
# Singular vectors leave at least this share of the error that a cap costs pivots.
SPECTRAL_GAIN = 0.02
# A settled fit typically has this share of the error that it may have.
USUAL_MISS = 0.5
# For how many more sweeps the points at which a fit failed stay global pivots. An edge that is
# mended at one place tends to break at another, so those stay longer.
REMEMBERED, REMEMBERED_AT_EDGES = 2, 8
# Up to this bond, fitting noise costs less than measuring it.
WORTH_A_NOISE_TEST = 20
# Pivots reach this many standard deviations of noise, by chance and by interpolation.
NOISE_HEADROOM = 20.0

# --- How many points a test takes

# A full test costs about as many calls as one sweep at bond 5. A quick one only guides a sweep.
PROBES, WEIGHTED, QUICK = 900, 700, 250
# The worst points often share one hill, so several go uphill.
CLIMBERS = 6
# The weighted sample is shared among its anchors, so more would leave each too few points.
ANCHORS = 10
# Testing every point of a grid this small costs no more than searching it.
SMALL_GRID, SMALL_WITH_EDGES = 2**12, 2**18
# A fit with so many values still fits in 270 MB.
LARGEST_ARRAY = 2**24
# Most functions have no edge, so few lines look for the first, and many for the others.
LINES, LINES_ONCE_FOUND = 8, 80
# Guesses at where edges go on, if they are too long to trace.
CONTINUED = 1500
# Each test searches again, so one search need not find all edges.
EDGE_ROUNDS = 4
# Calling a function zero is the worst mistake, so that is worth many points.
LAST_RESORT = 50_000
