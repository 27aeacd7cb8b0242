"""What XLA needs to make fast kernels for a CPU."""
