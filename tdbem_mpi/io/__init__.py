"""Result files and checkpoints in HDF5.

The parallel write, by collective MPI-IO, is in parallel_write.py.
"""
