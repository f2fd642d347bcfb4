"""Every numerical threshold of the kernels. All are relative, on balanced data, unless they say otherwise."""

EPS = 2.0**-52
"""Twice the unit roundoff, so that a bound counted in EPS also covers its own rounding."""

TINY = 2.0**-1000
"""An absolute bound on what one operation loses when it underflows and is flushed to zero."""

STABILITY_BAND = 10 * EPS
"""Eigenvalues show stability only if they lie left of -STABILITY_BAND * n * (norm of the balanced matrix)."""

PLACEMENT = 1e-6
"""The default for the largest pole error of a solved design."""

SAME_POLE = 1e-7
"""Wanted poles this close are one repeated pole."""

CONJUGATE = 1e-10
"""A wanted pole this close to the conjugate of another is that conjugate."""

ON_BORDER = 4 * EPS
"""A wanted pole this close to the axis or the unit circle is meant to be on it."""

RANK = 1e-12
"""A pivot below this is taken for zero."""

ROUNDING = 32 * EPS
"""A change of each entry by this share, times the number of states, is rounding. A coupling that it removes is none."""

CLEAR = 1e-7
"""A pivot or residual above this is clearly not zero. Between RANK and CLEAR nothing is called impossible."""

INTEGRAL_GAP = 0.004
"""The share by which the bounds on Lunze's integral may differ over one run of steps."""
