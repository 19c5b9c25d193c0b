"""From a case file to a checked `Case`. Private, and free of MPI.

Start with `build_case` in load.py, which lists the steps. schema.py defines the tables and their
keys, and most other files read one kind of table. Bad input is refused here, with a message that
names its key. Warnings about valid input are in `diagnostics`.

Throughout, `table` is one TOML table as a schema object, and `key` is its dotted name for messages,
such as "contact[0].on". A *side* is a named part of a boundary. `level` is the number of times that
a convergence study halves the element size or the time step.
"""
