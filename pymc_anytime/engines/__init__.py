"""The sampling algorithms: the contract that they meet, the list of them, and a folder for each."""
