"""Tensor cross interpolation of an expression, on chains and trees. Start at `driver`.

The method is that of [Núñez Fernández 2025], and so are these words:

pivot
    A choice of the values of all sites on one side of a bond. A sweep selects the *row pivots* of
    each bond by a rank-revealing LU of the values between candidate rows and the *column pivots*.
    A `PivotSets` holds the column pivots of all bonds.
global pivots
    Pivots that are added at all bonds at once, whatever the sweep would find. Here they come from
    the operands' cores, from a guess, or from the points at which the last fit failed.
tolerance
    The error that one bond may leave: relative to the largest value (`PeakTolerance`), or to each
    value (`PointwiseTolerance`).

These words are this package's own:

term, state, expression
    A term is a function that can be evaluated from the two sides of a bond, such as a network or
    a product with sums. Its state sums up one side at some points. An expression is a pointwise
    function of terms, and is what a sweep interpolates.
way up, way down
    The halves of a sweep. The way up goes from the leaves to the root and makes the cores, which
    are a *fit*. The way down only finds better column pivots.
test points
    Points that a fit has not seen, at which its error is measured. For known networks they are
    random columns at each bond. For a sampled function a search finds them.
miss
    A tested error, in units that the strategy chooses. As a rule 1 is just acceptable.
perturbed copy
    A second copy of a network, with every number changed at random by about 2^-26 of itself. Its
    distance from the first shows how much rounding errors are magnified at each point.
sketched pivots
    Global pivots that span a few random mixtures of a term's components, where all are too many.
saturated
    Said of a fit in which some bond used nearly all its columns, and so may have wanted more.
graded
    Said of a matrix whose rows have their small values in different places.
thrifty
    Said of a sweep that tries few points beside its pivots, because each is dear.
landmarks
    Whole grid points at which a function has structure. Tests and plots look around them.
edge
    In `sampling`, a jump or a kink of a function. Elsewhere, a bond of a chain or a tree.
"""
