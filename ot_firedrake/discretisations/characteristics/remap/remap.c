/* One step along one axis: each cell receives the mass that lay between the feet of its faces. */

/* For advection a cell receives the average instead. It keeps this much of itself, for when its feet coincide. */
#define KEPT 1e-4f

typedef union {
    struct {
        Departure departure;
        Parabolas parabolas;
        Seams seams;
        Lanes *outside, *result, *load;
    };
    Lanes *fields[25];
} Workspace;
_Static_assert(sizeof(Workspace) <= FIELDS * sizeof(Lanes *), "the scratch space is too small");

/* The density beyond one end of the lines. As in the forms, it passes from the edge's own to that of the outside as the
   inflow grows past a slow speed, which keeps the objective smooth where the flow turns. */
typedef struct {
    Lanes density, by_edge, by_shift;
} Inflow;

INLINE Inflow inflow(const Remap *remap, Lanes edge, Lanes outside, Lanes shift)
{
    const real slow = remap->slow * remap->slow;
    const Lanes inverse = 1 / (shift * shift + slow), share = slow * inverse;
    return (Inflow){outside + share * (edge - outside), share, 2 * shift * share * inverse * (outside - edge)};
}

INLINE void find_inflows(const Remap *remap, const Workspace *w, long n, Inflow ends[2])
{
    const Parabolas p = w->parabolas;
    ends[0] = inflow(remap, p.mean[0] + p.left[0], w->outside[0], w->departure.shift[0]);
    ends[1] = inflow(remap, p.mean[n - 1] + p.right[n - 1], w->outside[1], w->departure.shift[n]);
}

/* How far a foot lies before the first face, as a negative number, and how far after the last. */
INLINE Lanes before_start(const Lanes *shift, long face) { return lesser(shift[face] + (real)face, ZERO); }
INLINE Lanes after_end(const Lanes *shift, long face, long n) { return greater(shift[face] + (real)(face - n), ZERO); }

/* The cells that the feet of a cell's faces lie in, touch or enclose. */
INLINE Span sources(const Lanes *shift, long cell)
{
    const Span offsets = span(-rounded_down(-shift[cell]), rounded_down(shift[cell + 1]));
    return (Span){cell + offsets.first - 1, cell + offsets.last + 1};
}

INLINE Span within(const Lines *lines, Span cells)
{
    if (lines->periodic) return cells;
    return (Span){cells.first < 0 ? 0 : cells.first, cells.last < lines->length ? cells.last : lines->length - 1};
}

static void prepare(const Lines *lines, const Remap *remap, Bundle bundle, const Workspace *w, const real *velocity,
                    const real *outside, const real *old)
{
    const long n = lines->length;
    const Departure d = w->departure;
    const real scale = remap->scale;
    if (lines->inside || !(bundle.outer || bundle.inner)) measure_stretches(lines, bundle, d);
    read_bundle(lines, bundle, n, velocity, d.speed);
    for (long i = 0; i < n; i++) d.speed[i] = clamped(scale * d.speed[i], all(-FASTEST), all(FASTEST));
    trace(lines, d);
    read_bundle(lines, bundle, n, old, w->parabolas.mean);
    fit_parabolas(lines, remap, d.links, w->parabolas);
    w->outside[0] = w->outside[1] = ZERO;
    if (outside) read_bundle(lines, bundle, 2, outside, w->outside);
}

static void collect(const Lines *shared, const Remap *remap, const Workspace *w)
{
    const Lines lines = *shared;
    const long n = lines.length;
    const Parabolas p = w->parabolas;
    const Lanes *shift = w->departure.shift;
    const int open = !lines.periodic && !lines.closed, conservative = remap->conservative;
    const Lanes least = all(remap->positive ? 0 : -INFINITY);   /* this only removes rounding */
    Lanes *result = w->result;
    Inflow ends[2];
    find_inflows(remap, w, n, ends);
    close_seams(shared, remap, w->departure, p, w->seams);
    for (long i = 0; i < n; i++) {
        const Span reach = sources(shift, i), cells = within(&lines, reach);
        Lanes mass = w->seams.extra[i + 1] - w->seams.extra[i];
        for (long j = cells.first; j <= cells.last; j++) {
            const Lanes from = clamped(shift[i] + (real)(i - j), ZERO, all(1));
            const Lanes to = clamped(shift[i + 1] + (real)(i + 1 - j), ZERO, all(1));
            mass += mass_between(p, wrapped(&lines, j), from, to);
        }
        if (open && reach.first < 0) mass += ends[0].density * (before_start(shift, i + 1) - before_start(shift, i));
        if (open && reach.last >= n) mass += ends[1].density * (after_end(shift, i + 1, n) - after_end(shift, i, n));
        if (!conservative) mass = (mass + KEPT * p.mean[i]) / (shift[i + 1] - shift[i] + 1 + KEPT);
        result[i] = greater(least, mass);
    }
}

/* 1 for a positive number, 0 for a negative one, and a half for zero: at a kink, the mean of both derivatives is used. */
INLINE Lanes step_up(Lanes x) { return only(x > 0, all(0.5f)) + only(x >= 0, all(0.5f)); }

/* From `load` to the loads on the parabolas and the shifts. */
static void collect_adjoint(const Lines *shared, const Remap *remap, const Workspace *w)
{
    const Lines lines = *shared;
    const long n = lines.length;
    const Parabolas p = w->parabolas;
    const int open = !lines.periodic && !lines.closed;
    Lanes *shift = w->departure.shift, *shift_load = w->departure.shift_load, *load = w->load;
    Lanes end_loads[2] = {ZERO, ZERO};
    Inflow ends[2];
    find_inflows(remap, w, n, ends);
    for (long i = 0; i <= n; i++) p.mean_load[i] = p.left_load[i] = p.right_load[i] = shift_load[i] = ZERO;
    for (long i = 0; i < n && !remap->conservative; i++) {
        load[i] /= shift[i + 1] - shift[i] + 1 + KEPT;
        p.mean_load[i] = KEPT * load[i];
        shift_load[i] += load[i] * w->result[i];
        shift_load[i + 1] -= load[i] * w->result[i];
    }
    /* An empty cell after the last lets one loop treat each cell together with its first face. */
    load[-1] = load[n] = ZERO;
    shift[n + 1] = shift[n] - 1;
    for (long i = 0; i <= n; i++) {
        const Span reach = sources(shift, i), cells = within(&lines, reach);
        const Lanes own = load[i], crossing = load[i - 1] - own, start = shift[i], end = shift[i + 1];
        Lanes density = ZERO;
        for (long j = cells.first; j <= cells.last; j++) {
            const long cell = wrapped(&lines, j);
            const Lanes foot = start + (real)(i - j), from = clamped(foot, ZERO, all(1));
            const Lanes to = clamped(end + (real)(i + 1 - j), ZERO, all(1)), bulge = crossing * from * (1 - from);
            p.mean_load[cell] += own * (to - from);
            p.left_load[cell] += bulge * (1 - from);
            p.right_load[cell] -= bulge * from;
            density += (step_up(foot) - step_up(start + (real)(i - j - 1))) * density_at(p, cell, from);
        }
        if (open && reach.first < 0) {
            density += step_up(-(start + (real)i)) * ends[0].density;
            end_loads[0] += crossing * before_start(shift, i);
        }
        if (open && reach.last >= n) {
            density += step_up(start + (real)(i - n)) * ends[1].density;
            end_loads[1] += crossing * after_end(shift, i, n);
        }
        shift_load[i] += crossing * density;
    }
    close_seams_adjoint(shared, remap, w->departure, p, w->seams, load);
    for (int side = 0; side < 2; side++) {
        const long cell = side * (n - 1);
        p.mean_load[cell] += end_loads[side] * ends[side].by_edge;
        (side ? p.right_load : p.left_load)[cell] += end_loads[side] * ends[side].by_edge;
        shift_load[side * n] += end_loads[side] * ends[side].by_shift;
    }
}

/* `outside` (outer, 2, inner) is the density beyond each end, or null for zero. */
void advance(const Lines *lines, const Remap *remap, const real *velocity, const real *outside, const real *old, real *new)
{
    Workspace w;
    lay_out(lines, w.fields, sizeof w / sizeof *w.fields);
    EACH_BUNDLE(lines, bundle) {
        prepare(lines, remap, bundle, &w, velocity, outside, old);
        collect(lines, remap, &w);
        write_bundle(lines, bundle, w.result, 0, new);
    }
}

/* Turn `load` from the derivative by the new state into that by the old, and add that by the velocity to `gradient`. */
void retreat(const Lines *lines, const Remap *remap, const real *velocity, const real *outside, const real *old,
             real *load, real *gradient)
{
    const real scale = remap->scale;
    Workspace w;
    lay_out(lines, w.fields, sizeof w / sizeof *w.fields);
    EACH_BUNDLE(lines, bundle) {
        prepare(lines, remap, bundle, &w, velocity, outside, old);
        if (!remap->conservative) collect(lines, remap, &w);
        read_bundle(lines, bundle, lines->length, load, w.load);
        collect_adjoint(lines, remap, &w);
        fit_parabolas_adjoint(lines, remap, w.departure.links, w.parabolas);
        write_bundle(lines, bundle, w.parabolas.mean_load, 0, load);
        trace_adjoint(lines, w.departure);
        for (long i = 0, n = lines->length; i < n; i++) w.departure.speed_load[i] *= scale;
        write_bundle(lines, bundle, w.departure.speed_load, 1, gradient);
    }
}
