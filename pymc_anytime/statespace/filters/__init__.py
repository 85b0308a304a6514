"""The filters of a traced process, and the choice among them.

``filter_contract`` says what a filter is, and ``kinds`` lists the kinds. They run under Numba (``cpu``), under JAX
(``device``), without particles (``exact``), or on the user's own code (``in_numpy``).
"""
