/* One rank's rows of an image, as the `Strip` of strip.py describes them.
   A padded field has `ghost` more values on each side, and is passed as a pointer to its
   first owned value; a plain field is rows x columns. */
#include <math.h>
#include <mpi.h>
#include <stddef.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 9")
#ifdef __clang__
#define SIMD _Pragma("clang loop vectorize(assume_safety)")
#else
#define SIMD _Pragma("GCC ivdep")
#endif

typedef REAL real;   /* of padded fields, where they have no fixed precision */

/* How a solver takes the results of a generated kernel: row `i` of each, counted through all slices, `pitch` values apart. */
typedef void (*Hook)(void *solver, ptrdiff_t i, real *results, ptrdiff_t pitch);

/* Recurrences decay into denormal numbers where an image is black, and those are a hundred times slower. */
#ifdef __SSE__
INLINE unsigned stop_denormals(void)
{
    const unsigned control = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(control | 0x8040);
    return control;
}
INLINE void restore_denormals(unsigned control) { __builtin_ia32_ldmxcsr(control); }
#else
INLINE unsigned stop_denormals(void) { return 0; }
INLINE void restore_denormals(unsigned control) {}
#endif

INLINE ptrdiff_t stride_of(const Strip *s) { return s->columns + 2 * s->ghost; }

static void sum_over_ranks(const Strip *s, double *values, int count)
{
    if (s->rows < s->all_rows) MPI_Allreduce(MPI_IN_PLACE, values, count, MPI_DOUBLE, MPI_SUM, MPI_Comm_f2c(s->comm));
}

/* Start to send this rank's first and last `bytes` to its neighbours and to take theirs, in four requests. */
INLINE void begin_swap(const Strip *s, const void *first, const void *last, void *above, void *below, size_t bytes,
                       int tag, MPI_Request *requests)
{
    MPI_Comm comm = MPI_Comm_f2c(s->comm);
    MPI_Irecv(below, bytes, MPI_BYTE, s->below, tag, comm, requests);
    MPI_Irecv(above, bytes, MPI_BYTE, s->above, tag + 1, comm, requests + 1);
    MPI_Isend(first, bytes, MPI_BYTE, s->above, tag, comm, requests + 2);
    MPI_Isend(last, bytes, MPI_BYTE, s->below, tag + 1, comm, requests + 3);
}

static void swap_rows(const Strip *s, const void *first, const void *last, void *above, void *below, size_t bytes)
{
    if (s->rows < s->all_rows) {
        MPI_Request requests[4];
        begin_swap(s, first, last, above, below, bytes, 0, requests);
        MPI_Waitall(4, requests, MPI_STATUSES_IGNORE);
    } else if (s->periodic) {
        memcpy(below, first, bytes);
        memcpy(above, last, bytes);
    }
}

/* Fill `width` ghost layers of values that have `size` bytes. Beyond an edge that is not periodic they keep their zeros. */
INLINE void fill_ghosts(const Strip *s, char *field, ptrdiff_t size, int width)
{
    const ptrdiff_t row = stride_of(s) * size, length = s->columns * size, rows = width * row;
    if (s->periodic)
        for (char *start = field; start < field + s->rows * row; start += row)
            for (ptrdiff_t j = 0; j < width * size; j += size) {
                memcpy(start + length + j, start + j, size);
                memcpy(start - size - j, start + length - size - j, size);
            }
    char *top = field - s->ghost * size, *end = top + s->rows * row;
    swap_rows(s, top, end - rows, top - rows, end, rows);
}
#define exchange(s, field, width) fill_ghosts(s, (char *)(field), sizeof *(field), width)

INLINE void pad(const Strip *s, const double *restrict plain, double scale, real *restrict padded, int width)
{
    for (ptrdiff_t i = 0; i < s->rows; i++)
        for (int j = 0; j < s->columns; j++) padded[i * stride_of(s) + j] = scale * plain[i * s->columns + j];
    exchange(s, padded, width);
}
