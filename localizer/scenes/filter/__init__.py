"""A Gaussian-sum filter over position, velocity and clock bias. Fusion is its update alone."""
