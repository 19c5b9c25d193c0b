/* Measures the CPU time that a process spends inside Open MPI, and counts what it sends.
 *
 * scripts/scaling.py builds this and loads it with LD_PRELOAD, ahead of the MPI library. It needs no
 * MPI headers: every argument of these functions is an integer or a pointer, and is passed on.
 */
#include <dlfcn.h>
#include <time.h>

double mpi_seconds;  /* CPU time inside MPI, nearly all of it waiting */
double mpi_messages; /* sent from point to point */
double mpi_collectives;
double mpi_bytes; /* in those messages, and contributed to those collectives */

#define PARAMETERS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j, \
                   long k, long l
#define ARGUMENTS a, b, c, d, e, f, g, h, i, j, k, l
#define IN_PLACE 1 /* Open MPI's MPI_IN_PLACE */
#define SLOTS 65521

static int depth; /* of calls from MPI to MPI; only the outermost is measured */
static struct {
    long request;
    double bytes; /* negative for a receive */
} persistent[SLOTS];

static void *original(const char *name) {
    return dlsym(dlopen("libmpi.so.40", RTLD_LAZY | RTLD_GLOBAL), name);
}

static double cpu_time(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static double bytes(int count, long type) {
    static int (*type_size)(long, int *);
    int size = 0;
    if (!type_size) type_size = original("PMPI_Type_size");
    if (count) type_size(type, &size);
    return (double)count * size;
}

static void message(double size) {
    mpi_messages += 1;
    mpi_bytes += size;
}

static void collective(double size) {
    mpi_collectives += 1;
    mpi_bytes += size;
}

static void collective_with_counts(long counts, long type, long comm) {
    int ranks;
    ((int (*)(long, int *))original("PMPI_Comm_size"))(comm, &ranks);
    collective(0);
    for (int rank = 0; rank < ranks; rank++) mpi_bytes += bytes(((int *)counts)[rank], type);
}

static int slot_of(long request) {
    int slot = (unsigned long)request % SLOTS;
    while (persistent[slot].request && persistent[slot].request != request) slot = (slot + 1) % SLOTS;
    return slot;
}

static void remember(long address, double size) {
    long request = *(long *)address;
    int slot = slot_of(request);
    persistent[slot].request = request;
    persistent[slot].bytes = size;
}

static void start(int count, long address) {
    for (int k = 0; k < count; k++) {
        double size = persistent[slot_of(((long *)address)[k])].bytes;
        if (size >= 0) message(size);
    }
}

/* Fortran callers, such as MUMPS, use the name with the P. */
#define TIMED(name, counting)                                                                      \
    int PMPI_##name(PARAMETERS) {                                                                  \
        static int (*function)(PARAMETERS);                                                        \
        if (!function) function = original("PMPI_" #name);                                         \
        if (depth) return function(ARGUMENTS);                                                     \
        double began = cpu_time();                                                                 \
        depth++;                                                                                   \
        int status = function(ARGUMENTS);                                                          \
        counting;                                                                                  \
        depth--;                                                                                   \
        mpi_seconds += cpu_time() - began;                                                         \
        return status;                                                                             \
    }                                                                                              \
    int MPI_##name(PARAMETERS) { return PMPI_##name(ARGUMENTS); }
#define SEND(name) TIMED(name, message(bytes(b, c)))
#define GATHER(name) TIMED(name, collective(a == IN_PLACE ? 0 : bytes(b, c)))
#define REDUCE(name) TIMED(name, collective(bytes(c, d)))
#define SYNCHRONISE(name) TIMED(name, collective(0))
#define WAIT(name) TIMED(name, )

SEND(Send) SEND(Isend) SEND(Ssend) SEND(Issend) SEND(Rsend) SEND(Sendrecv)
TIMED(Send_init, remember(g, bytes(b, c))) TIMED(Recv_init, remember(g, -1))
TIMED(Start, start(1, a)) TIMED(Startall, start(a, b))
GATHER(Gather) GATHER(Gatherv) GATHER(Allgather) GATHER(Allgatherv) GATHER(Alltoall) GATHER(Bcast)
REDUCE(Reduce) REDUCE(Allreduce) REDUCE(Iallreduce) REDUCE(Scan) REDUCE(Exscan)
TIMED(Alltoallv, collective_with_counts(b, d, i))
TIMED(Reduce_scatter, collective_with_counts(c, d, f))
SYNCHRONISE(Scatter) SYNCHRONISE(Scatterv) SYNCHRONISE(Reduce_scatter_block)
SYNCHRONISE(Barrier) SYNCHRONISE(Ibarrier) SYNCHRONISE(Comm_dup) SYNCHRONISE(Comm_create)
SYNCHRONISE(Comm_split) SYNCHRONISE(Comm_split_type) SYNCHRONISE(Win_allocate_shared)
WAIT(Recv) WAIT(Mrecv) WAIT(Probe) WAIT(Iprobe) WAIT(Mprobe) WAIT(Improbe)
WAIT(Wait) WAIT(Waitall) WAIT(Waitany) WAIT(Waitsome) WAIT(Test) WAIT(Testall) WAIT(Testany)
WAIT(File_open) WAIT(File_close) WAIT(File_sync) WAIT(File_set_view) WAIT(File_set_size)
WAIT(File_write_at) WAIT(File_write_at_all) WAIT(File_read_at_all)

/* A waiting rank sleeps, and leaves the core to those that compute. */
int sched_yield(void) {
    struct timespec pause = {0, 50000};
    return nanosleep(&pause, 0);
}
