"""Distributions that are fitted to draws, and the search for modes. Arrays go in, and arrays come out.

``mixture`` is the distribution that most of the package uses, and ``fitting`` fits it. ``copula``, ``funnel`` and
``low_rank`` are fits for particular shapes. ``regions`` says what is known of the posterior, ``modes`` adds to that by
optimisation, and ``reference`` turns it into the distribution from which a pass starts.
"""
