"""What several kernels share: memory, randomness, sorting, grouping and capping."""
