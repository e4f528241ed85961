/* Follow each pixel's mass to where the plan sends it, for plan.py. This comes after transform.c.

   The passes of a transform, last first, give the chance of each destination along the first axis, then along the
   second given the first, and so on. So a pixel's destinations form a tree with one level for each axis. */

#define MOST_AXES 3

typedef struct {
    int axes;
    const Pass *passes;  /* by axis */
    const double *mass;  /* of each pixel that sends */
    double least_share;  /* a branch is pruned if it has less than this share of its pixel's mass, */
    double least_mass;   /* and also less than this mass */
    double *chances;     /* work space: for each axis, `longest` numbers */
    ptrdiff_t longest;
} Plan;

/* One level of the tree: the pixel `from` along an axis sends chances[j] of a branch to each j in [first, last]. */
typedef struct { int from, first, last; ptrdiff_t rest; const double *chances; } Fork;

/* `node` indexes the pass's result with the axis moved to the front, which is how the next pass reads it.
   Branches with a chance below `least` are left to their siblings. */
static inline Fork fork_at(const Plan *plan, int axis, ptrdiff_t node, double least)
{
    const Pass *pass = plan->passes + axis;
    const ptrdiff_t rest = node % pass->rows;
    const int from = node / pass->rows;
    const ptrdiff_t output = rest * pass->outputs + from;
    const double *row = pass->values + rest * pass->inputs;
    const int first = pass->first[output], last = pass->last[output];
    double *chances = plan->chances + axis * plan->longest, best = 0, kept = 0;
    for (int j = first; j <= last; j++) {
        chances[j] = decay(term(pass, row, from, j) - pass->result[output]);
        best = chances[j] > best ? chances[j] : best;
    }
    least = least < best / 2 ? least : best / 2;
    for (int j = first; j <= last; j++) {
        chances[j] = chances[j] < least ? 0 : chances[j];
        kept += chances[j];
    }
    for (int j = first; j <= last; j++) chances[j] /= kept;
    return (Fork){from, first, last, rest * pass->inputs, chances};
}

static inline double least_mass(const Plan *plan, ptrdiff_t pixel)
{
    return fmin(plan->least_share * plan->mass[pixel], plan->least_mass);
}

static void add_moves(const Plan *plan, int axis, ptrdiff_t node, double mass, double least, double *moves, double *cost)
{
    const Pass *pass = plan->passes + axis;
    const Fork fork = fork_at(plan, axis, node, least / mass);
    for (int j = fork.first; j <= fork.last; j++) {
        const double part = mass * fork.chances[j];
        if (part == 0) continue;
        const double move = j * pass->input_step - pass->offset - fork.from * pass->output_step;
        moves[axis] += part * move;
        *cost += part * move * move;
        if (axis + 1 < plan->axes) add_moves(plan, axis + 1, fork.rest + j, part, least, moves, cost);
    }
}

/* Add each pixel's mass times its mean move to moves (pixels, axes). Returns the mean square of all moves. */
double mean_moves(const Plan *plan, double *moves)
{
    double cost = 0;
    for (ptrdiff_t pixel = 0; pixel < plan->passes->rows * plan->passes->outputs; pixel++)
        if (plan->mass[pixel] > 0)
            add_moves(plan, 0, pixel, plan->mass[pixel], least_mass(plan, pixel), moves + pixel * plan->axes, &cost);
    return cost;
}

/* Images at several times. They have one spare pixel at the end of each axis. */
typedef struct {
    int count;
    const double *times;
    const ptrdiff_t *strides;              /* between images, then along each axis */
    const ptrdiff_t *from_corner, *to_corner; /* where the two densities' boxes are in the image */
    double *images;
} Film;

/* A branch at one time: the first pixel that it covers, and its share in the next pixel along each axis. */
typedef struct { ptrdiff_t pixel; double beyond[MOST_AXES]; } Footprint;

static inline void deposit(const Film *film, int axes, const Footprint *footprint, double mass)
{
    const ptrdiff_t *strides = film->strides + 1;
    const double *beyond = footprint->beyond;
    for (int layer = 0; layer < axes - 1; layer++) { /* an image has one layer, and a volume two */
        const double in_layer = axes == 2 ? mass : mass * (layer ? beyond[0] : 1 - beyond[0]);
        for (int row = 0; row < 2; row++) {
            const double in_row = in_layer * (row ? beyond[axes - 2] : 1 - beyond[axes - 2]);
            double *pixel = film->images + footprint->pixel + layer * strides[0] + row * strides[axes - 2];
            pixel[0] += in_row * (1 - beyond[axes - 1]);
            pixel[1] += in_row * beyond[axes - 1];
        }
    }
}

/* The sending pixel is cut into slices, one for each branch and in their order. Each slice moves and grows steadily
   into the whole of its destination. So mass that spreads out leaves no holes, as moving points would. */
static void carry(const Plan *plan, const Film *film, int axis, ptrdiff_t node, double mass, double least,
                  const Footprint *so_far)
{
    const Fork fork = fork_at(plan, axis, node, least / mass);
    Footprint footprints[film->count];
    memcpy(footprints, so_far, sizeof footprints);
    double edge = film->from_corner[axis] + fork.from;
    for (int j = fork.first; j <= fork.last; j++) {
        const double chance = fork.chances[j];
        if (chance == 0) continue;
        for (int k = 0; k < film->count; k++) {
            const double t = film->times[k];
            const double start = (1 - t) * edge + t * (film->to_corner[axis] + j), width = (1 - t) * chance + t;
            const ptrdiff_t pixel = start;
            const double overhang = (start + width - (pixel + 1)) / width;
            footprints[k].pixel = so_far[k].pixel + pixel * film->strides[axis + 1];
            footprints[k].beyond[axis] = overhang < 0 ? 0 : overhang > 1 ? 1 : overhang;
            if (axis + 1 == plan->axes) deposit(film, plan->axes, footprints + k, mass * chance);
        }
        if (axis + 1 < plan->axes) carry(plan, film, axis + 1, fork.rest + j, mass * chance, least, footprints);
        edge += chance;
    }
}

void interpolate(const Plan *plan, const Film *film)
{
    Footprint starts[film->count];
    for (int k = 0; k < film->count; k++) starts[k] = (Footprint){k * film->strides[0]};
    for (ptrdiff_t pixel = 0; pixel < plan->passes->rows * plan->passes->outputs; pixel++)
        if (plan->mass[pixel] > 0) carry(plan, film, 0, pixel, plan->mass[pixel], least_mass(plan, pixel), starts);
}
