/* The fields of one Grid (see multigrid.py), all in single precision. They hold an operator on a vector field x,

       (A x)[c] = the sum over a pixel's links of weight (x[c] - x[c] across the link) + the sum over d of reaction[c, d] x[d].

   A link's weight is stored at the pixel that it leaves in the positive direction. If COMPRESSIBLE, the component
   along the link has a weight of its own. */
#include <math.h>
#include <mpi.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define SIMD _Pragma("omp simd")
#define EACH(index, count) _Pragma("GCC unroll 6") for (int index = 0; index < (count); index++)
#define SHARED (DIM - 1)   /* the axis along which ranks share the grid */
#define PAIRS (DIM * (DIM + 1) / 2)

typedef REAL real;   /* of the caller's arrays */

/* BLOCK is the symmetric reaction, until `prepare` replaces it by the inverse of the operator's diagonal block. */
enum { LINK, BLOCK = LINK + DIM * (1 + COMPRESSIBLE), LOAD = BLOCK + PAIRS, SOLUTION = LOAD + DIM, FIELDS = SOLUTION + DIM };

int field_count(void) { return FIELDS; }

INLINE float *field(const Grid *g, int index) { return (float *)g->origin + index * g->pitch; }
INLINE float *links(const Grid *g, int axis, int component) { return field(g, LINK + axis + DIM * (COMPRESSIBLE && axis == component)); }
INLINE int pair(int c, int d) { return c == d ? c : DIM + c + d - 1; }
INLINE long pixels(const Grid *g) { return g->count[0] * g->count[1] * g->count[2]; }

/* Run the statements for each row of pixels, at `y` and `z`. It starts at `row` in a field, and at `plain` in an array
   without ghosts. */
#define EACH_ROW(g, ...)                                                                      \
    for (long z = 0; z < (g).count[2]; z++)                                                   \
        for (long y = 0; y < (g).count[1]; y++) {                                             \
            const long row = y * (g).step[1] + z * (g).step[2];                               \
            const long plain __attribute__((unused)) = (z * (g).count[1] + y) * (g).count[0]; \
            __VA_ARGS__                                                                       \
        }

/* Copy one layer across an axis onto another. */
static void copy_layer(const Grid *g, float *values, int axis, long from, long to)
{
    Grid layer = *g;
    layer.count[axis] = 1;
    const float *source = values + from * g->step[axis];
    float *target = values + to * g->step[axis];
    EACH_ROW(layer, for (long x = row; x < row + layer.count[0]; x++) target[x] = source[x];)
}

/* Fill the ghosts that lie on another rank or across a periodic seam. */
static void exchange(const Grid *g, float *values)
{
    const int shared = g->count[SHARED] < g->whole;
    if (g->periodic)
        for (int axis = 0; axis < DIM - shared; axis++) {
            copy_layer(g, values, axis, 0, g->count[axis]);
            copy_layer(g, values, axis, g->count[axis] - 1, -1);
        }
    if (!shared) return;
    const long layer = g->step[SHARED];
    float *first = values - 1 - (DIM > 2 ? g->step[1] : 0);
    float *end = first + g->count[SHARED] * layer;
    MPI_Comm comm = MPI_Comm_f2c(g->comm);
    MPI_Request requests[4];
    MPI_Irecv(end, layer, MPI_FLOAT, g->above, 0, comm, requests);
    MPI_Irecv(first - layer, layer, MPI_FLOAT, g->below, 1, comm, requests + 1);
    MPI_Isend(first, layer, MPI_FLOAT, g->below, 0, comm, requests + 2);
    MPI_Isend(end - layer, layer, MPI_FLOAT, g->above, 1, comm, requests + 3);
    MPI_Waitall(4, requests, MPI_STATUSES_IGNORE);
}
