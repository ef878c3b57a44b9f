"""When a likelihood fit has settled, and when its rows fail to determine it.

The *variance* of a fit is that of ``x' beta`` under its weighted likelihood, averaged over its rows. Weights that
are all below 1 are scaled up first: far from the rows a kernel's weights are tiny, but the maximum is as well defined.
"""

# Where all responses are alike or a predictor separates them, the variance grows without end. Past this one, a standard
# error of 5 on the link scale, the fit is stabilised: it gets a normal prior around the global fit.
MOST_VARIANCE = 25.0
PRIOR_VARIANCE = 2.5**2  # of x' beta, in each of its directions; Gelman and others (2008) use the same scale
DIVERGED_VARIANCE = 1e6  # at this variance the iterations stop early

STEP_TOLERANCE = 1e-4  # after a step this short on the link scale, the error is about its square
SAFE_STEP = 1.0  # a Newton step this short always raises the likelihood
MOST_STEPS, HALVINGS = 100, 100
