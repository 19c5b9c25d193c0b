"""Results: HDF5, exports, interior fields and plots. Private."""
