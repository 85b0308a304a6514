"""The pieces of code that a traced process consists of. Compiled code selects a piece by its number."""

INITIAL = 0  # draws the first state
TRANSITION = 1  # draws the next state
CENTRE = 2  # the transition with its normal draws at zero
ATTEMPT = 3  # a whole step of the drift's integrator, which Numba runs in place of DRIFT
OBSERVE = 4  # the log density of the data
EMIT = 5  # draws data
DRIFT = 6  # the state's rate of change in an SDE
JUMP = 7  # takes a jump process to its next event
PARAMETERS = 8  # the values that a user's simulator is given
