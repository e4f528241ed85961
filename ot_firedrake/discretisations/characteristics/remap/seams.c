/* Limited parabolas do not quite meet, so a state's derivative would jump whenever a foot crosses a face. Those kinks
   stop an optimiser short of a tight tolerance. A thin layer on either side of each face closes the gap, and adds no
   mass. Only a gap between densities that differ threefold stays partly open, since closing it could cost their sign. */

/* The layer's width, in pixels. */
#define SEAM 0.05f

typedef struct {
    Lanes *gap, *gap_load; /* on faces: half of the step in the density that the layers take out */
    Lanes *extra;          /* on faces: what the layers add to the mass before each one's foot */
} Seams;

/* The ends of the parabolas that meet at a face, and the most that half of their difference may count for. */
typedef struct {
    long cell_before, cell_after;
    Lanes before, after, most;
} Meeting;

INLINE Meeting meeting(const Remap *remap, Parabolas p, long face, long n)
{
    Meeting m = {face ? face - 1 : n - 1, face < n ? face : 0};
    m.before = p.mean[m.cell_before] + p.right[m.cell_before];
    m.after = p.mean[m.cell_after] + p.left[m.cell_after];
    m.most = remap->positive ? greater(lesser(m.before, m.after), ZERO) : all(INFINITY);
    return m;
}

/* The face that is nearest to a foot, counted from the foot's own, and where the foot lies in that face's layer. */
typedef struct {
    Lanes face, distance, depth; /* the depth falls from 1 on the face to 0 outside the layer */
    Span faces;
} Nearest;

INLINE Nearest nearest(const Lines *lines, Lanes shift, long own)
{
    const Lanes face = rounded_down(shift + 0.5f), distance = shift - face;
    Span faces = span(face, face);
    if (!lines->periodic) {
        if (faces.first < -own) faces.first = -own;
        if (faces.last > lines->length - own) faces.last = lines->length - own;
    }
    return (Nearest){face, distance, greater(1 - greater(distance, -distance) * (1 / SEAM), ZERO), faces};
}

static void find_gaps(const Remap *remap, const Lanes *links, Parabolas p, long n, Lanes *gap)
{
    for (long i = 0; i <= n; i++) {
        const Meeting m = meeting(remap, p, i, n);
        gap[i] = links[i] * clamped((m.after - m.before) / 2, -m.most, m.most);
    }
}

static void close_seams(const Lines *shared, const Remap *remap, Departure d, Parabolas p, Seams s)
{
    const Lines lines = *shared;
    const long n = lines.length;
    find_gaps(remap, d.links, p, n, s.gap);
    for (long i = 0; i <= n; i++) {
        const Nearest near = nearest(&lines, d.shift[i], i);
        Lanes gap = ZERO;
        for (long offset = near.faces.first; offset <= near.faces.last; offset++)
            gap = pick(near.face == all(offset), s.gap[wrapped(&lines, i + offset)], gap);
        s.extra[i] = -gap * greater(near.distance, -near.distance) * near.depth * near.depth;
    }
}

/* Add to the loads on the parabolas and the shifts. `load` is that on the new masses, with a zero at each end. */
static void close_seams_adjoint(const Lines *shared, const Remap *remap, Departure d, Parabolas p, Seams s, const Lanes *load)
{
    const Lines lines = *shared;
    const long n = lines.length;
    find_gaps(remap, d.links, p, n, s.gap);
    for (long i = 0; i <= n; i++) s.gap_load[i] = ZERO;
    for (long i = 0; i <= n; i++) {
        const Nearest near = nearest(&lines, d.shift[i], i);
        const Lanes layer_load = (load[i] - load[i - 1]) * near.depth;
        const Lanes gap_load = layer_load * near.depth * greater(near.distance, -near.distance);
        const Lanes side = only(near.distance > 0, all(1)) - only(near.distance < 0, all(1));
        Lanes gap = ZERO;
        for (long offset = near.faces.first; offset <= near.faces.last; offset++) {
            const long face = wrapped(&lines, i + offset);
            gap = pick(near.face == all(offset), s.gap[face], gap);
            s.gap_load[face] += only(near.face == all(offset), gap_load);
        }
        d.shift_load[i] += layer_load * gap * side * (3 * near.depth - 2);
    }
    for (long i = 0; i <= n; i++) {
        const Meeting m = meeting(remap, p, i, n);
        const Lanes half = (m.after - m.before) / 2, gap_load = d.links[i] * s.gap_load[i];
        const Lanes before_load = -gap_load * pick(half > m.most, all(-1), only(half >= -m.most, all(0.5f)));
        const Lanes after_load = gap_load * pick(half < -m.most, all(-1), only(half <= m.most, all(0.5f)));
        p.mean_load[m.cell_before] += before_load;
        p.right_load[m.cell_before] += before_load;
        p.mean_load[m.cell_after] += after_load;
        p.left_load[m.cell_after] += after_load;
    }
}
