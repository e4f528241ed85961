/* What every generated kernel shares: a walk along the rows of this rank's strip, in two or three dimensions.

   A kernel has two loops over a row. `elements` works out what belongs to the cells and links that start there, and
   stages it. `pixels` gathers that into result rows, which are then delivered. The loops run on to a whole number of
   vectors and have no special cases: what they read past an edge is weighed by a link of zero, or lands past the end.
   On a periodic grid, the two ends of the row are then done again with their true neighbours.

   A row is named by `outer`, its place along the axis that ranks share, and in a volume by `middle` too. */
#include <tgmath.h>

#define LANES 16   /* values in the widest vector */
#define EACH_COLUMN(w, j) const ptrdiff_t length = (w)->length & -LANES; SIMD for (ptrdiff_t j = 0; j < length; j++)
#define EACH_END(w, j) for (ptrdiff_t end = 0, j = 0; end < 2; end++, j = (w)->columns - 1)
#define BESIDE(j) const ptrdiff_t west = j - 1, east = j + 1
#define AROUND(w, j) const ptrdiff_t west = within(j - 1, (w)->columns), east = within(j + 1, (w)->columns)

typedef STORED stored;   /* of the fields; `real` is the precision of the arithmetic */

enum { LINK, INDEX };
typedef struct { int field, component, shared; } Stream;   /* `shared` if it is read in a neighbouring rank's rows */
typedef struct { int field, component; } Output;
static const Stream streams[STREAMS + 1] = {STREAM_TABLE};
static const Output outputs[RESULTS + 1] = {OUTPUT_TABLE};

typedef struct {
    const Frame *frame;
    ptrdiff_t outer, middle;            /* the current row */
    ptrdiff_t columns, length, pitch;   /* of a row: as it is, in whole vectors, and with room on either side */
    ptrdiff_t slice, size;              /* values in a step along the outer axis, and in a field */
    int plain;                          /* whether the rows around this one can be read where they are */
    const stored *bases[STREAMS + 1];
    stored *ghosts, *copies;
    real *results, *staged;
    double *sums;                       /* of the total, for each column */
} Walk;

static void prepare(const double *scalars, real *constants);
static void elements(const Walk *w, const real *constants);
static void pixels(const Walk *w, const real *constants);

INLINE const real *line_of(const Walk *w, int kind, int axis)
{
    const real *line = w->frame->lines[2 * axis + kind];
    return line + (axis == 0 ? 0 : axis == DIMENSION - 1 ? w->outer : w->middle);
}

/* How many pixels lie between this row and the low or high face of the image, along y or z. */
INLINE ptrdiff_t depth_of(const Walk *w, int axis, int high)
{
    const Strip *s = &w->frame->strip;
    if (axis < DIMENSION - 1) return high ? w->frame->middles - 1 - w->middle : w->middle;
    return high ? s->all_rows - 1 - s->first_row - w->outer : s->first_row + w->outer;
}

/* The nearest place that exists along an axis. */
INLINE ptrdiff_t within(ptrdiff_t place, ptrdiff_t count)
{
    if (place < 0) return PERIODIC ? place + count : 0;
    return place < count ? place : PERIODIC ? place - count : count - 1;
}

/* A row near an edge. It is copied if a loop would read past the end of its array. */
static __attribute__((noinline)) const stored *fetch(const Walk *w, int stream, ptrdiff_t outer, ptrdiff_t middle, int tap)
{
    const Strip *s = &w->frame->strip;
    const int above = outer < 0 && s->above != MPI_PROC_NULL, below = outer >= s->rows && s->below != MPI_PROC_NULL;
    ptrdiff_t start = DIMENSION == 3 ? within(middle, w->frame->middles) * w->columns : 0;
    const stored *row;
    if (s->rows < s->all_rows && (above || below)) {
        row = w->ghosts + (2 * stream + below) * w->slice + start;
    } else {
        start += within(outer, s->rows) * w->slice;
        row = w->bases[stream] + start;
        if (start > 0 && start + w->length < w->size) return row;
    }
    stored *copy = w->copies + tap * w->pitch;
    memcpy(copy, row, w->columns * sizeof(stored));
    return copy;
}

INLINE const stored *input_row(const Walk *w, int stream, int down, int across, int tap)
{
    if (!w->plain) return fetch(w, stream, w->outer + down, w->middle + across, tap);
    return w->bases[stream] + (w->outer + down) * w->slice + (w->middle + across) * w->columns;
}

/* Each staged value has room for two slices. Unless it is `kept` for the next slice, it uses only two rows of that. */
INLINE real *staged_row(const Walk *w, int stage, int kept, int down, int across)
{
    const ptrdiff_t rows = DIMENSION == 3 ? w->frame->middles + 1 : 1, middle = w->middle + across;
    const ptrdiff_t place = kept ? ((w->outer + down) & 1) * rows + (DIMENSION == 3 ? middle + 1 : 0) : middle & 1;
    return w->staged + (2 * rows * stage + place) * w->pitch;
}

/* Give a staged row the element before its first. */
INLINE void close_row(const Walk *w, real *row) { row[-1] = PERIODIC ? row[w->columns - 1] : 0; }

INLINE real *result_row(const Walk *w, int result) { return w->results + result * w->pitch; }

static __attribute__((noinline)) void deliver(const Walk *w, const Output *output, const real *restrict row)
{
    if (output->field == TOTAL) {   /* by columns first, as a sum along each row would wait on every addition */
        double *restrict sums = w->sums;
        for (ptrdiff_t j = 0; j < w->columns; j++) sums[j] += row[j];
        return;
    }
    stored *restrict field = w->frame->fields[output->field];
    field += output->component * w->size + w->outer * w->slice + w->middle * w->columns;
    if (w->frame->adding >> output->field & 1)
        for (ptrdiff_t j = 0; j < w->columns; j++) field[j] += row[j];
    else
        for (ptrdiff_t j = 0; j < w->columns; j++) field[j] = row[j];
}

/* Take the neighbouring ranks' first and last slices of the streams. */
static void share_ghosts(const Walk *w)
{
    const Strip *s = &w->frame->strip;
    MPI_Request requests[4 * STREAMS + 1], *next = requests;
    for (int k = 0; k < STREAMS; k++) {
        if (!streams[k].shared) continue;
        stored *above = w->ghosts + 2 * k * w->slice;
        const stored *last = w->bases[k] + w->size - w->slice;
        begin_swap(s, w->bases[k], last, above, above + w->slice, w->slice * sizeof(stored), 2 * k, next);
        next += 4;
    }
    MPI_Waitall(next - requests, requests, MPI_STATUSES_IGNORE);
}

/* Lay out the frame's scratch space, and return how many bytes it needs. */
static size_t begin(Walk *w, const Frame *frame)
{
    *w = (Walk){.frame = frame, .columns = frame->strip.columns};
    w->length = (w->columns + LANES - 1) & -LANES;
    w->pitch = w->length + LANES;
    w->slice = frame->middles * w->columns;
    w->size = frame->strip.rows * w->slice;
    const ptrdiff_t staged_rows = 2 * STAGES * (DIMENSION == 3 ? frame->middles + 1 : 1);
    w->sums = frame->scratch;
    w->results = (real *)(w->sums + w->length) + LANES;
    w->staged = w->results + RESULTS * w->pitch + LANES;
    w->copies = (stored *)(w->staged + staged_rows * w->pitch) + LANES;
    w->ghosts = w->copies + TAPS * w->pitch;
    return (char *)(w->ghosts + 2 * STREAMS * w->slice) - (char *)frame->scratch;
}

size_t scratch_size(const Frame *frame)
{
    Walk w;
    return begin(&w, frame);
}

/* Run the kernel, and return its total. A solver's `hook` gets the results of each row that have no other place. */
double run(const Frame *frame, const double *scalars, Hook hook, void *solver)
{
    Walk w;
    real constants[CONSTANTS + 1];
    double total = 0;
    const Strip *s = &frame->strip;
    const unsigned control = stop_denormals();
    begin(&w, frame);
    memset(w.sums, 0, w.columns * sizeof(double));
    prepare(scalars, constants);
    for (int k = 0; k < STREAMS; k++)
        w.bases[k] = (const stored *)frame->fields[streams[k].field] + streams[k].component * w.size;
    if (s->rows < s->all_rows) share_ghosts(&w);
    const ptrdiff_t first = STAGES ? -1 : 0, reach = w.slice + (DIMENSION == 3 ? w.columns : 0);
    for (w.outer = first; w.outer < s->rows; w.outer++)
        for (w.middle = DIMENSION == 3 ? first : 0; w.middle < frame->middles; w.middle++) {
            const ptrdiff_t start = w.outer * w.slice + w.middle * w.columns;
            w.plain = start > reach && start + reach + w.length < w.size;
            if (DIMENSION == 3 && (w.middle < 1 || w.middle == frame->middles - 1)) w.plain = 0;
            elements(&w, constants);
            if (w.outer < 0 || w.middle < 0) continue;
            pixels(&w, constants);
            for (int k = 0; k < RESULTS; k++)
                if (outputs[k].field != HOOK) deliver(&w, outputs + k, result_row(&w, k));
            if (hook) hook(solver, w.outer * frame->middles + w.middle, w.results, w.pitch);
        }
    for (ptrdiff_t j = 0; j < w.columns; j++) total += w.sums[j];
    restore_denormals(control);
    return total;
}
