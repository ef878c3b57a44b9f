"""What the objectives share: their input and output, the manifolds, starts and the bootstrap."""
