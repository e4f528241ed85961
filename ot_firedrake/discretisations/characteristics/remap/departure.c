/* Where the faces of a bundle were one step ago: their feet. Lengths are in pixels, and times in steps.

   Lanes that look into different cells are served by a loop over all of those cells, in which each lane keeps only its
   own. Neighbouring lines move alike, so that loop is short, and several times as fast as gathering and scattering. */

/* Speeds are cut off here, which keeps every index finite whatever a line search tries. */
#define FASTEST 1e5f

typedef struct {
    Lanes *links, *behind, *ahead; /* on faces; the last two are the distances to the ends of the stretch between walls */
    Lanes *speed, *speed_jump;     /* in cells, and its differences on faces */
    Lanes *free_shift, *shift;     /* from each face to its foot: as traced, and once walls and order are respected */
    Lanes *speed_load, *jump_load, *shift_load;
} Departure;

INLINE long wrapped(const Lines *lines, long cell)
{
    if (!lines->periodic || (cell >= 0 && cell < lines->length)) return cell;
    return (cell % lines->length + lines->length) % lines->length;
}

static void measure_stretches(const Lines *lines, Bundle bundle, Departure d)
{
    const long n = lines->length;
    const int walls = lines->closed;
    find_links(lines, bundle, d.links);
    d.behind[0] = d.ahead[n] = all(lines->periodic ? FASTEST : 0);
    for (long i = 1; i <= n; i++) d.behind[i] = (d.behind[i - 1] + 1) * (walls ? d.links[i] : all(1));
    for (long i = n - 1; i >= 0; i--) d.ahead[i] = (d.ahead[i + 1] + 1) * (walls ? d.links[i] : all(1));
}

/* The difference of a field across each linked face, and across one more face at each end. */
static void find_jumps(const Lines *lines, const Lanes *links, Lanes *cells, Lanes *jumps)
{
    const long n = lines->length;
    cells[-1] = cells[lines->periodic ? n - 1 : 0];
    cells[n] = cells[lines->periodic ? 0 : n - 1];
    for (long i = 0; i <= n; i++) jumps[i] = links[i] * (cells[i] - cells[i - 1]);
    jumps[-1] = lines->periodic ? jumps[n - 1] : ZERO;
    jumps[n + 1] = lines->periodic ? jumps[1] : ZERO;
}

static void find_jumps_adjoint(const Lines *lines, const Lanes *links, Lanes *jump_loads, Lanes *cell_loads)
{
    const long n = lines->length;
    if (lines->periodic) {
        jump_loads[n - 1] += jump_loads[-1];
        jump_loads[1] += jump_loads[n + 1];
        jump_loads[0] = jump_loads[n] = jump_loads[0] + jump_loads[n];
    }
    cell_loads[lines->periodic ? 0 : n - 1] += cell_loads[n];
    for (long i = 0; i < n; i++) cell_loads[i] += links[i] * jump_loads[i] - links[i + 1] * jump_loads[i + 1];
}

/* A point half a step behind a face: the cell that holds it, counted from the face, and how far along that cell it is. */
typedef struct {
    Lanes cell, fraction;
    Span cells;
} Midpoint;

INLINE Midpoint midpoint(Departure d, long face)
{
    const Lanes speed = d.speed[face] - d.speed_jump[face] / 2;
    const Lanes shift = clamped(-speed / 2, -d.behind[face], d.ahead[face]);
    const Lanes cell = lesser(rounded_down(shift), d.ahead[face] - 1);
    return (Midpoint){cell, shift - cell, span(cell, cell)};
}

/* The midpoint rule. The speed is the quadratic B-spline of the cells' values, so the feet are differentiable. */
static void trace(const Lines *lines, Departure d)
{
    const long n = lines->length;
    find_jumps(lines, d.links, d.speed, d.speed_jump);
    for (long i = 0; i <= n; i++) {
        const Midpoint m = midpoint(d, i);
        const Lanes left = (1 - m.fraction) * (1 - m.fraction) / 2, right = m.fraction * m.fraction / 2;
        Lanes speed = ZERO;
        for (long offset = m.cells.first; offset <= m.cells.last; offset++) {
            const long j = wrapped(lines, i + offset);
            speed = pick(m.cell == all(offset), d.speed[j] - left * d.speed_jump[j] + right * d.speed_jump[j + 1], speed);
        }
        d.free_shift[i] = -speed;
        d.shift[i] = lines->closed ? clamped(-speed, -d.behind[i], d.ahead[i]) : -speed;
    }
    /* No foot may lie before that of the face before. On a ring, that can reach across the seam. */
    for (int lap = 0; lap <= lines->periodic; lap++) {
        if (lap) d.shift[0] = d.shift[n];
        for (long i = 1; i <= n; i++) d.shift[i] = greater(d.shift[i], d.shift[i - 1] - 1);
    }
}

/* From `shift_load`, the derivative by the shifts, to `speed_load`. */
static void trace_adjoint(const Lines *lines, Departure d)
{
    const long n = lines->length;
    for (int lap = 0; lap <= lines->periodic; lap++) {
        if (lines->periodic) {
            d.shift_load[n] += d.shift_load[0];
            d.shift_load[0] = ZERO;
        }
        for (long i = n; i > 0; i--) {
            const Lanes passed_on = only(d.shift[i] == d.shift[i - 1] - 1, d.shift_load[i]);
            d.shift_load[i] -= passed_on;
            d.shift_load[i - 1] += passed_on;
        }
    }
    for (long i = -1; i <= n + 1; i++) d.speed_load[i] = d.jump_load[i] = ZERO;
    for (long i = 0; i <= n; i++) {
        const Midpoint m = midpoint(d, i);
        const Lanes left = (1 - m.fraction) * (1 - m.fraction) / 2, right = m.fraction * m.fraction / 2;
        Lanes load = only(d.shift[i] == d.free_shift[i], -d.shift_load[i]), slope = ZERO;
        if (lines->closed) load *= d.links[i];
        for (long offset = m.cells.first; offset <= m.cells.last; offset++) {
            const long j = wrapped(lines, i + offset);
            const Lanes here = only(m.cell == all(offset), load);
            d.speed_load[j] += here;
            d.jump_load[j] -= left * here;
            d.jump_load[j + 1] += right * here;
            slope += here * ((1 - m.fraction) * d.speed_jump[j] + m.fraction * d.speed_jump[j + 1]);
        }
        d.speed_load[i] -= slope / 2;
        d.jump_load[i] += slope / 4;
    }
    find_jumps_adjoint(lines, d.links, d.jump_load, d.speed_load);
}
