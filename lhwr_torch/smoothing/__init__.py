"""Kernels, batched weighted least squares, the ``LHWR`` module and the bandwidth search."""
