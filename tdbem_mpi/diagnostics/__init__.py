"""Every warning about a case and its solution: before, during and after a run.

A warning says what is wrong, where, why it matters and what to change. It stops the run only
under `--strict`. Input that cannot be solved at all is refused in `casefile`.

Before the run (no MPI, so that `tdbem check` gives them too):

    before_run.py      `check_case`, with the list of checks; a probe that just misses a crack, an
                       oblique polarization, a wave that never arrives, grading without effect,
                       a prestress on a free side, doubts about a time series file
    mesh_input.py      mesh files and geometry keys
    discretisation.py  thin walls and ligaments that lock, a pulse that is too brief for the mesh
                       or the step, steps and crack meshes that are known to be unstable
    truncation.py      unbounded surfaces that are cut off: absorbing layers that are too short,
                       a crack beneath one, echoes from the clamped ends of a line

During the run:

    static_start.py    the start from static equilibrium
    energy_guard.py    a solution that blows up; this check alone ends the run
    penetration.py     `tdbem run` begins its search, which is listed below, on the steps so far

After the run (collective; they read only the case and the recorded histories, so neither a resume
nor the number of ranks changes them):

    summary.py         `check_run`, with the list of checks; the summary of the run
    finished_run.py    `FinishedRun`, which these checks read, and the wording that they share
    accuracy.py        the estimate of what the steps have damped and the mesh has not resolved;
                       boundary_norms.py measures the solution for it
    penetration.py     bodies, obstacles and crack faces that pass through each other;
                       penetration_search.py finds them
    contact.py         too few steps in an impact, an obstacle that passes through a support, a
                       contact that reaches the end of a half-space's surface
    contact_patch.py   too few nodes in contact
    cracks.py          stress intensity factors that cannot be trusted
    process_zone.py    too few elements in the process zone of a rupture front; friction that
                       weakens too steeply for the time step
    kinematics.py      large strains and large rotations

Of many warnings that differ only in names and numbers, repeats.py keeps three and a count.

To add a warning, write a function that takes a `Case` or a `FinishedRun` and yields messages, and
add it to the list in `check_case` or `check_run`. A few warnings need facts that a `Case` does not
keep, such as the lines of a file. The code that has those facts calls their functions directly.
"""
