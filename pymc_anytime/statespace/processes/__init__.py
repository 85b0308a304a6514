"""What a process is described with: its times and calendar, its data, its covariates and its compartments."""
