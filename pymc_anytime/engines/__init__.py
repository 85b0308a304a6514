"""The engines: their contract, their list, and a folder for each, which holds all that is known of it."""
