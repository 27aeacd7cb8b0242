"""A form of the loop that launches few kernels on a GPU, and never waits for the host."""
