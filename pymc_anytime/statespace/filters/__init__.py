"""The filters of a traced process, and the choice among them."""
