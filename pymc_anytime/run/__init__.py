"""``sample_smc``: it checks a call, compiles, resumes, and runs each chain as a loop of passes."""
