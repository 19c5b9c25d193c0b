# shellcheck shell=bash disable=SC2034
# Everything that depends on the cluster. Edit this file, or name an edited copy in TDBEM_SITE.

# The command. It must be on a file system that the compute nodes see.
TDBEM=$JOBS/../.venv/bin/tdbem

# Options of every job, such as (--account=physics --partition=compute --mem-per-cpu=4G).
SBATCH_OPTIONS=(--time=01:00:00)

# How ranks start. `srun --mpi=list` shows the choices; Intel MPI and MPICH often take pmi2.
LAUNCHER=(srun --mpi=pmix)

# A job gets SIGUSR1 this many seconds before its time limit, and writes a checkpoint.
WARNING_SECONDS=180

# Called before submitting and at the start of each job.
load_environment() {
    # module load gcc openmpi petsc hdf5 python
    export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
}
