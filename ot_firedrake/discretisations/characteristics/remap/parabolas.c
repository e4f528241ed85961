/* The density within each cell: a parabola with the cell's mean, given by how far its ends lie above that mean.

   Fourth-order values on the faces make neighbouring parabolas meet. Beside an outline they would overshoot, so both
   ends are scaled by a differentiable limiter. It compares their size with the room that there is: the jumps to both
   neighbours and, for a density, the mean. The result is less than twice the least of those rooms. */

/* A straight slope uses 1 / SLOPE_ROOM of its room, so it is left alone with some margin. */
#define SLOPE_ROOM 1.3f

/* Jumps below this share of the contrast do not count as flat, so that smooth extrema are not clipped. */
#define RIPPLE 0.01f

/* The square of a mean that is lost in rounding beside the contrast. */
#define NEGLIGIBLE (sizeof(real) == 4 ? 1e-15f : 1e-32f)

typedef struct {
    Lanes *mean, *jump, *left, *right;
    Lanes *mean_load, *jump_load, *left_load, *right_load;
} Parabolas;

typedef struct {
    Lanes left, right;         /* the ends before limiting */
    Lanes size;                /* the sum of their squares */
    Lanes before, after, own;  /* the inverse square of each room */
    Lanes slack;               /* the room over the size, up to 1 */
} Limiter;

/* All squares are relative to the contrast's, so that none leaves the range of single precision. */
INLINE Limiter limiter(const Remap *remap, Parabolas p, long i)
{
    const real unit = 1 / remap->contrast, positive = remap->positive;
    const Lanes before = unit * p.jump[i], after = unit * p.jump[i + 1], mean = unit * p.mean[i];
    Limiter l;
    l.left = (p.jump[i - 1] - p.jump[i + 1]) * (real)(1.0 / 12) - p.jump[i] / 2;
    l.right = (p.jump[i] - p.jump[i + 2]) * (real)(1.0 / 12) + p.jump[i + 1] / 2;
    l.size = (unit * l.left) * (unit * l.left) + (unit * l.right) * (unit * l.right);
    l.before = 1 / (SLOPE_ROOM * (before * before + RIPPLE * RIPPLE));
    l.after = 1 / (SLOPE_ROOM * (after * after + RIPPLE * RIPPLE));
    l.own = 4 * positive / (mean * mean + NEGLIGIBLE);   /* a room of half the mean keeps the parabola positive */
    l.slack = inverse_root(greater(l.size * (l.before + l.after + l.own), all(1)));
    return l;
}

static void fit_parabolas(const Lines *lines, const Remap *remap, const Lanes *links, Parabolas p)
{
    const Remap settings = *remap;
    find_jumps(lines, links, p.mean, p.jump);
    for (long i = 0, n = lines->length; i < n; i++) {
        const Limiter l = limiter(&settings, p, i);
        const Lanes factor = l.slack * (2 - l.slack);
        p.left[i] = factor * l.left;
        p.right[i] = factor * l.right;
    }
}

/* Add to `mean_load` what reaches the means through the ends. */
static void fit_parabolas_adjoint(const Lines *lines, const Remap *remap, const Lanes *links, Parabolas p)
{
    const Remap settings = *remap;
    const long n = lines->length;
    const real unit = 1 / settings.contrast;
    for (long i = -1; i <= n + 1; i++) p.jump_load[i] = ZERO;
    for (long i = 0; i < n; i++) {
        const Limiter l = limiter(&settings, p, i);
        const Lanes factor = l.slack * (2 - l.slack), tightness = l.before + l.after + l.own;
        const Lanes factor_load = unit * (p.left_load[i] * l.left + p.right_load[i] * l.right);
        /* Twice the derivative by size * tightness. */
        const Lanes load = 2 * factor_load * (l.slack - 1) * l.slack * l.slack * l.slack;
        const Lanes left = factor * p.left_load[i] + load * tightness * (unit * l.left);
        const Lanes right = factor * p.right_load[i] + load * tightness * (unit * l.right);
        const Lanes room_load = -load * l.size;
        p.mean_load[i] += (room_load * l.own) * (l.own * (unit * p.mean[i])) / 4;
        p.jump_load[i - 1] += left * (real)(1.0 / 12);
        p.jump_load[i] += right * (real)(1.0 / 12) - left / 2 + room_load * l.before * l.before * (SLOPE_ROOM * unit * p.jump[i]);
        p.jump_load[i + 1] += right / 2 - left * (real)(1.0 / 12) + room_load * l.after * l.after * (SLOPE_ROOM * unit * p.jump[i + 1]);
        p.jump_load[i + 2] -= right * (real)(1.0 / 12);
    }
    find_jumps_adjoint(lines, links, p.jump_load, p.mean_load);
}

/* The density at a fraction of the way along a cell. */
INLINE Lanes density_at(Parabolas p, long cell, Lanes at)
{
    return p.mean[cell] + p.left[cell] * (1 - at) * (1 - 3 * at) + p.right[cell] * at * (3 * at - 2);
}

/* The mass between two such fractions. As a length times an average, it keeps its sign, and is exact for a whole cell. */
INLINE Lanes mass_between(Parabolas p, long cell, Lanes from, Lanes to)
{
    const Lanes sum = from + to, right = sum * (sum - 1) - from * to, left = right + (1 - sum);
    return (to - from) * (p.mean[cell] + (p.left[cell] * left + p.right[cell] * right));
}
