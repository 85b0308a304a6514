"""The two experiments of the paper, runnable with ``python -m``."""
