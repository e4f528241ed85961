/* A bundle: as many neighbouring lines of pixels as one vector register holds, worked on side by side.

   A field along a bundle is an array of `Lanes`, with one entry for each cell or face. Cell i lies between faces i and
   i + 1. Every such array has GHOSTS spare entries at each end. */

#include <string.h>
#include <tgmath.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#pragma GCC target("prefer-vector-width=512")   /* or a loop over the lanes is done in halves, through memory */
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#define LANES ((int)(VECTOR_BYTES / sizeof(real)))
#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)

typedef real Lanes __attribute__((vector_size(VECTOR_BYTES)));
typedef integer Mask __attribute__((vector_size(VECTOR_BYTES)));

static const Lanes ZERO = {0};

INLINE Lanes all(real value) { return value - ZERO; }
INLINE Lanes pick(Mask mask, Lanes yes, Lanes no) { return (Lanes)((mask & (Mask)yes) | (~mask & (Mask)no)); }
INLINE Lanes only(Mask mask, Lanes values) { return pick(mask, values, ZERO); }

#define LANEWISE(expression) { Lanes result; EACH_LANE result[lane] = expression; return result; }
INLINE Lanes lesser(Lanes a, Lanes b) LANEWISE(a[lane] < b[lane] ? a[lane] : b[lane])
INLINE Lanes greater(Lanes a, Lanes b) LANEWISE(a[lane] > b[lane] ? a[lane] : b[lane])
INLINE Lanes rounded_down(Lanes a) LANEWISE(floor(a[lane]))
INLINE Lanes inverse_root(Lanes a) LANEWISE(1 / sqrt(a[lane]))

/* NaN becomes `low`. */
INLINE Lanes clamped(Lanes a, Lanes low, Lanes high) { return lesser(greater(a, low), high); }

INLINE Mask lane_numbers(void)
{
    static const integer numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    Mask result;
    memcpy(&result, numbers, sizeof result);
    return result;
}

/* The entries that `index` names, of `a` followed by `b`. */
INLINE Lanes shuffled(Lanes a, Lanes b, Mask index)
#ifdef __clang__
    LANEWISE(index[lane] < LANES ? a[index[lane]] : b[index[lane] - LANES])
#else
{
    return __builtin_shuffle(a, b, index);
}
#endif

typedef struct {
    long first, last;
} Span;

/* From the least of `lows` to the greatest of `highs`, which are whole numbers. Each half of a vector finds one end. */
INLINE Span span(Lanes lows, Lanes highs)
{
    const Mask lane = lane_numbers(), half = lane + (lane & LANES / 2);
    Lanes ends = lesser(shuffled(lows, -highs, half), shuffled(lows, -highs, half + LANES / 2));
#pragma GCC unroll 4
    for (int step = LANES / 4; step; step /= 2) ends = lesser(ends, shuffled(ends, ends, lane ^ step));
    return (Span){(long)ends[0], -(long)ends[LANES / 2]};
}

/* Transpose a square, by interleaving its two halves again and again. */
INLINE void turn(Lanes square[LANES])
{
    const Mask lane = lane_numbers(), zip = (lane >> 1) + (lane & 1) * LANES;
#pragma GCC unroll 4
    for (int round = 1; round < LANES; round *= 2) {
        Lanes next[LANES];
#pragma GCC unroll 8
        for (int row = 0; row < LANES / 2; row++) {
            next[2 * row] = shuffled(square[row], square[row + LANES / 2], zip);
            next[2 * row + 1] = shuffled(square[row], square[row + LANES / 2], zip + LANES / 2);
        }
#pragma GCC unroll 16
        for (int row = 0; row < LANES; row++) square[row] = next[row];
    }
}

/* Where a bundle lies in an array (outer, length, inner), whose middle axis runs along the lines. */
typedef struct {
    long outer, inner; /* the indices of its first line */
    int count;         /* its lines. Any further lanes repeat the last of them */
} Bundle;

/* The lines of a bundle are neighbours along the inner axis if there is one, or else along the outer. */
#define EACH_BUNDLE(lines, bundle) \
    for (Bundle bundle = bundle_at(lines, 0, 0); bundle.count > 0; bundle = next_bundle(lines, bundle))

INLINE Bundle bundle_at(const Lines *lines, long outer, long inner)
{
    const long left = lines->inner == 1 || outer == lines->outer ? lines->outer - outer : lines->inner - inner;
    return (Bundle){outer, inner, left < LANES ? left : LANES};
}

INLINE Bundle next_bundle(const Lines *lines, Bundle bundle)
{
    if (lines->inner == 1) return bundle_at(lines, bundle.outer + LANES, 0);
    if (bundle.inner + LANES < lines->inner) return bundle_at(lines, bundle.outer, bundle.inner + LANES);
    return bundle_at(lines, bundle.outer + 1, 0);
}

INLINE Lanes load_lanes(const real *values)
{
    Lanes result;
    memcpy(&result, values, sizeof result);
    return result;
}

INLINE void store_lanes(Lanes lanes, int add, real *values)
{
    if (add) lanes += load_lanes(values);
    memcpy(values, &lanes, sizeof lanes);
}

static void read_bundle(const Lines *lines, Bundle bundle, long length, const real *array, Lanes *field)
{
    const long along = lines->inner, across = along == 1 ? length : 1;
    const real *start = array + bundle.outer * length * along + bundle.inner;
    long i = 0;
    if (along > 1 && bundle.count == LANES)
        for (; i < length; i++) field[i] = load_lanes(start + i * along);
    for (; along == 1 && i + LANES <= length; i += LANES) {
        Lanes square[LANES];
#pragma GCC unroll 16
        for (int row = 0; row < LANES; row++)
            square[row] = load_lanes(start + (row < bundle.count ? row : bundle.count - 1) * across + i);
        turn(square);
#pragma GCC unroll 16
        for (int row = 0; row < LANES; row++) field[i + row] = square[row];
    }
    for (int lane = 0; lane < LANES; lane++) {
        const real *line = start + (lane < bundle.count ? lane : bundle.count - 1) * across;
        for (long rest = i; rest < length; rest++) field[rest][lane] = line[rest * along];
    }
}

/* With `add`, the field is added to the array. */
static void write_bundle(const Lines *lines, Bundle bundle, const Lanes *field, int add, real *array)
{
    const long length = lines->length, along = lines->inner, across = along == 1 ? length : 1;
    real *start = array + bundle.outer * length * along + bundle.inner;
    long i = 0;
    if (along > 1 && bundle.count == LANES)
        for (; i < length; i++) store_lanes(field[i], add, start + i * along);
    for (; along == 1 && i + LANES <= length; i += LANES) {
        Lanes square[LANES];
#pragma GCC unroll 16
        for (int row = 0; row < LANES; row++) square[row] = field[i + row];
        turn(square);
#pragma GCC unroll 16
        for (int row = 0; row < LANES; row++)
            if (row < bundle.count) store_lanes(square[row], add, start + row * across + i);
    }
    for (int lane = 0; lane < bundle.count; lane++) {
        real *line = start + lane * across;
        for (long rest = i; rest < length; rest++) line[rest * along] = field[rest][lane] + (add ? line[rest * along] : 0);
    }
}

/* Point each member of a struct of fields at its own part of the scratch space. */
static void lay_out(const Lines *lines, Lanes **fields, int count)
{
    Lanes *aligned = (Lanes *)(((size_t)lines->scratch + VECTOR_BYTES - 1) / VECTOR_BYTES * VECTOR_BYTES);
    for (int k = 0; k < count; k++) fields[k] = aligned + k * (lines->length + 2 * GHOSTS + 1) + GHOSTS;
}

/* 1 for each face with a cell inside the walls on either side, else 0. The ends count only if they are joined. */
static void find_links(const Lines *lines, Bundle bundle, Lanes *links)
{
    const long n = lines->length;
    if (lines->inside) {
        read_bundle(lines, bundle, n, lines->inside, links);
        for (long i = n - 1; i > 0; i--) links[i] *= links[i - 1];
    } else {
        for (long i = 1; i < n; i++) links[i] = all(1);
    }
    links[0] = links[n] = all(lines->periodic);
}
