"""Post-processing: boundary and interior fields, exports, plots and refinement studies.

It reads results, through `Result` and `StoredRun` of `io/result.py`, and never runs the solver.
"""
