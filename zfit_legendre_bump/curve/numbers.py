"""Every number that decides the background, with its reason. Lengths are in σ."""

# The distance between knots. Twice this leaves kinks in the bands at the turn-on of a rich spectrum.
CELL = 1.0
# The spline's degree is one of these. Short ranges and tails need a low one, and rich turn-ons a high one.
DEGREES = (3, 4, 5, 6)
# What each effective parameter adds to the deviance when the degrees are compared. Each degree fits, with its
# own roughness. At a smaller penalty, a low one wins by following a weak signal.
DEGREE_PENALTY = 15.0
# The step of the roughness's random walk for each effective parameter. A smaller one lets a turn-on loosen
# the whole curve, and a larger one follows noise.
WALK = 4.0
# The effective parameters by which the roughness leans to the rough side, so that it never falls to nothing.
SPARE = 0.5
# What is added to the roughness for the fit at a test mass. The roughness that predicts the counts best
# leaves a bias at a dip or a turn-on. This takes a quarter of it away, for 1 to 5% of the error.
CAUTION = 0.5
# The roughness is chosen again within this distance of a test mass. Further bins gain under 1% in the error.
REACH = 200.0
# While peaks are sought the spline follows no wave that is shorter than this, as the paper's model does not.
SHORTEST_WAVE = 7.0
# An excess is tried as a peak from this first-order z on. The curve may hide a third of its true z.
TRIED = 3.0
# A peak gets a yield of its own from this z on. Noise reaches it once in some thousand spectra.
FOUND = 4.5
# A found peak is between this many times narrower and wider than the signal. A wider one is background.
MOST_STRETCH = 2.0
# Two peaks that are nearer than this cannot be told apart. So near to a test mass, a peak is its signal,
# and where events are few a cell is under the signal.
APART = 2.0
# The width of the optional lump. A narrower one would imitate the signal, and the spline follows a wider one.
LUMP_WIDTH = 4.0
# What the lump adds to the deviance. It then takes a tenth of a discovery's z, and covers at a shoulder.
LUMP_PENALTY = 5.0
# The least events that are expected in one σ. No data show that a tail falls further.
FLOOR = 2e-4
