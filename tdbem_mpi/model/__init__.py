"""What the user states: material, mesh, shapes, formulas and the case. No MPI. Private."""
