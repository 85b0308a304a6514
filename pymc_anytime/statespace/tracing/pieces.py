"""The pieces of code that a traced process consists of."""

# INITIAL and TRANSITION draw a state, and CENTRE is TRANSITION with its normal draws at zero. OBSERVE is the log
# density of the data, and EMIT draws data. DRIFT is the drift, and ATTEMPT a whole step of its integrator, which Numba
# runs in its place. JUMP takes a jump process to its next event. PARAMETERS gives those of a user's simulator.
INITIAL, TRANSITION, CENTRE, ATTEMPT, OBSERVE, EMIT, DRIFT, JUMP, PARAMETERS = range(9)
