"""The code that runs in the workers. Each chain is a loop of passes."""
