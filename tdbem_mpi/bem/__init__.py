"""Kernels, quadrature, element pairs and the distributed Toeplitz blocks. Private."""
