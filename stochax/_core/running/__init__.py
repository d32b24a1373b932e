"""Running on a machine: threads, devices, progress and random numbers."""
