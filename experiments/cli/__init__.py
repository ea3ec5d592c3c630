"""What the commands share: arguments, jobs, sweeps and the terminal."""
