"""What the user states, and its validation: schema, formulas, series. No MPI. Private."""
