/* One rank's rows of an image. A padded field has `ghost` more values on each side, and is passed as a pointer to its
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

typedef struct {
    int rows, columns, ghost, first_row, all_rows, periodic, above, below, comm;
} Strip;

INLINE ptrdiff_t stride_of(const Strip *s) { return s->columns + 2 * s->ghost; }

static double sum_over_ranks(const Strip *s, double value)
{
    if (s->rows < s->all_rows) MPI_Allreduce(MPI_IN_PLACE, &value, 1, MPI_DOUBLE, MPI_SUM, MPI_Comm_f2c(s->comm));
    return value;
}

INLINE void wrap_row(const Strip *s, double *row, int width)
{
    if (!s->periodic) return;
    for (int j = 0; j < width; j++) {
        row[s->columns + j] = row[j];
        row[-1 - j] = row[s->columns - 1 - j];
    }
}

/* Fill `width` ghost rows of `bytes` each, above and below the owned rows that start at `top`. */
static void exchange_rows(const Strip *s, char *top, ptrdiff_t bytes, int width)
{
    const ptrdiff_t count = width * bytes;
    char *end = top + s->rows * bytes;
    if (s->rows < s->all_rows) {
        MPI_Comm comm = MPI_Comm_f2c(s->comm);
        MPI_Request requests[4];
        MPI_Irecv(end, count, MPI_BYTE, s->below, 0, comm, requests);
        MPI_Irecv(top - count, count, MPI_BYTE, s->above, 1, comm, requests + 1);
        MPI_Isend(top, count, MPI_BYTE, s->above, 0, comm, requests + 2);
        MPI_Isend(end - count, count, MPI_BYTE, s->below, 1, comm, requests + 3);
        MPI_Waitall(4, requests, MPI_STATUSES_IGNORE);
    } else if (s->periodic) {
        memcpy(end, top, count);
        memcpy(top - count, end - count, count);
    }
}

/* Fill `width` ghost layers. Beyond an edge that is not periodic they keep their zeros. */
static void exchange(const Strip *s, double *field, int width)
{
    for (int i = 0; i < s->rows; i++) wrap_row(s, field + i * stride_of(s), width);
    exchange_rows(s, (char *)(field - s->ghost), stride_of(s) * sizeof(double), width);
}

static void pad(const Strip *s, const double *restrict plain, double scale, double *restrict padded, int width)
{
    for (ptrdiff_t i = 0; i < s->rows; i++)
        for (int j = 0; j < s->columns; j++) padded[i * stride_of(s) + j] = scale * plain[i * s->columns + j];
    exchange(s, padded, width);
}
