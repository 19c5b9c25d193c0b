"""From a case file to a checked `Case`. Private, and free of MPI.

Start with `build_case` in load.py, which lists the steps. schema.py defines the tables and their
keys, and most other files read one kind of table. Bad input is refused here, with a message that
names its key. Warnings about valid input are in `diagnostics`.
"""
