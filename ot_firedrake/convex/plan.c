/* Follow each pixel's mass to where the plan sends it, for plan.py. This comes after transform.c.

   The passes of a transform, last first, give the chance of each destination along the first axis, then along the
   second given the first, and so on. So a pixel's destinations form a tree with one level for each axis. */

#define MOST_AXES 3
#define TIMES 12   /* as TIMES_AT_ONCE in plan.py */
#define OPENED 0.5 /* pixels; a fan that has opened by this much would begin to show holes */
#define PEAKED 1.2 /* a fan is densest in its middle, so its parcels must shift further than those of an even one */

typedef struct {
    int axes;
    const Pass *passes;  /* by axis */
    const double *mass;  /* of each pixel that sends */
    double least_share;  /* a branch is pruned if it has less than this share of its pixel's mass, */
    double least_mass;   /* and also less than this mass; */
    double unseen;       /* or in any case less than this */
    double *chances;     /* work space: for each axis, `longest` numbers */
    ptrdiff_t longest;
} Tree;

/* One level of the tree: the pixel `from` along an axis sends chances[j] of a branch to each j in [first, last]. */
typedef struct { int from, first, last; ptrdiff_t rest; const double *chances; } Fork;

/* `node` indexes the pass's result with the axis moved to the front, which is how the next pass reads it.
   Branches with a chance below `least` are left to their siblings. */
static inline Fork fork_at(const Tree *plan, int axis, ptrdiff_t node, double least)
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

/* One level of every tree, from the leaves up. For each node, `means` (nodes, axes + 1) gets the mean move along this
   axis and the later ones, and then the mean of its square. `later` is the same for the next axis, if there is one. */
void mean_moves(const Tree *plan, int axis, const double *later, double *means)
{
    const Pass *pass = plan->passes + axis;
    const int axes = plan->axes;
    for (ptrdiff_t row = 0; row < pass->rows; row++)
        for (int from = 0; from < pass->outputs; from++) {
            if (pass->result[row * pass->outputs + from] < EMPTY / 2) continue;
            const ptrdiff_t node = from * pass->rows + row;
            const Fork fork = fork_at(plan, axis, node, 0);
            double sums[MOST_AXES + 1] = {0};
            for (int j = fork.first; j <= fork.last; j++) {
                const double move = j * pass->input_step - pass->offset - from * pass->output_step;
                sums[axis] += fork.chances[j] * move;
                sums[axes] += fork.chances[j] * move * move;
                for (int k = axis + 1; axis + 1 < axes && k <= axes; k++)
                    sums[k] += fork.chances[j] * later[(fork.rest + j) * (axes + 1) + k];
            }
            memcpy(means + node * (axes + 1), sums, (axes + 1) * sizeof *sums);
        }
}

/* The mass below which a branch from a pixel is left to its siblings. */
static inline double least_mass(const Tree *plan, ptrdiff_t pixel)
{
    return fmax(fmin(plan->least_share * plan->mass[pixel], plan->least_mass), plan->unseen);
}

/* For one pixel and axis: the mean of the moves that start or end there, in pixels, and how widely they spread. */
typedef struct { double mass, mean, spread; } Fan;

/* Images at several times. They have two spare pixels beyond every edge, and `times` is padded to TIMES. */
typedef struct {
    int count;
    const double *times;
    const ptrdiff_t *shape, *strides;         /* strides are between images, then along each axis */
    const ptrdiff_t *from_corner, *to_corner; /* where the two densities' boxes are in the image */
    Fan *leaving, *arriving;                  /* (pixels, axes) of the two boxes */
    double *images;
} Film;

/* The mass that goes from one pixel to another. Coordinates are in the image, and indices in the boxes. */
typedef struct { double mass; int from[MOST_AXES], to[MOST_AXES]; ptrdiff_t sender, receiver; } Parcel;

typedef void Visitor(const Tree *plan, const Film *film, const Parcel *parcel);

static void visit(const Tree *plan, const Film *film, Visitor *visitor, int axis, ptrdiff_t node, Parcel parcel)
{
    const double mass = parcel.mass;
    const ptrdiff_t row = parcel.receiver * plan->passes[axis].inputs;
    const Fork fork = fork_at(plan, axis, node, least_mass(plan, parcel.sender) / mass);
    parcel.from[axis] = film->from_corner[axis] + fork.from;
    for (int j = fork.first; j <= fork.last; j++) {
        if (fork.chances[j] == 0) continue;
        parcel.mass = mass * fork.chances[j];
        parcel.to[axis] = film->to_corner[axis] + j;
        parcel.receiver = row + j;
        if (axis + 1 < plan->axes) visit(plan, film, visitor, axis + 1, fork.rest + j, parcel);
        else visitor(plan, film, &parcel);
    }
}

static void visit_all(const Tree *plan, const Film *film, Visitor *visitor)
{
    for (ptrdiff_t pixel = 0; pixel < plan->passes->rows * plan->passes->outputs; pixel++)
        if (plan->mass[pixel] > 0) visit(plan, film, visitor, 0, pixel, (Parcel){plan->mass[pixel], .sender = pixel});
}

static void add_to_fans(const Tree *plan, const Film *film, const Parcel *parcel)
{
    Fan *ends[2] = {film->leaving + parcel->sender * plan->axes, film->arriving + parcel->receiver * plan->axes};
    for (int axis = 0; axis < plan->axes; axis++) {
        const double move = parcel->to[axis] - parcel->from[axis];
        for (int end = 0; end < 2; end++) {
            ends[end][axis].mass += parcel->mass;
            ends[end][axis].mean += parcel->mass * move;
            ends[end][axis].spread += parcel->mass * move * move;
        }
    }
}

/* Turn sums into the mean, and the width of an even spread with the same variance. */
static void finish_fans(Fan *fans, ptrdiff_t count)
{
    for (Fan *fan = fans; fan < fans + count; fan++) {
        if (fan->mass == 0) continue;
        fan->mean /= fan->mass;
        fan->spread = sqrt(12 * fmax(fan->spread / fan->mass - fan->mean * fan->mean, 0));
    }
}

void find_fans(const Tree *plan, const Film *film, ptrdiff_t senders, ptrdiff_t receivers)
{
    visit_all(plan, film, add_to_fans);
    finish_fans(film->leaving, senders * plan->axes);
    finish_fans(film->arriving, receivers * plan->axes);
}

/* Clip a value. Comparisons would stop a loop from being vectorised. */
static inline double within(double value, double least, double most)
{
    return (fabs(value - least) - fabs(value - most) + least + most) / 2;
}

/* A parcel's shares of three pixels in a row along one axis, at each time. */
typedef struct { double before[TIMES], middle[TIMES], after[TIMES]; int nearest[TIMES]; } Footprint;

/* Boxes that are not a pixel apart beat against the grid, by up to a tenth of the density. `softening`, up to 1, turns
   each into a tent, which beats a fifth as much. */
static inline void stand(Footprint *footprint, int k, double place, double softening, int count)
{
    place = within(place, 0, count - 1);
    const int nearest = place + 0.5;
    const double off = place - nearest, inside = 0.5 - fabs(off);
    const double spill = fabs(softening) * inside * inside / 2; /* clipping can leave a zero just negative */
    const double before = ((fabs(off) - off) / 2 + spill) * within(nearest, 0, 1);
    const double after = ((fabs(off) + off) / 2 + spill) * within(count - 1 - nearest, 0, 1);
    footprint->before[k] = before;
    footprint->middle[k] = 1 - before - after;
    footprint->after[k] = after;
    footprint->nearest[k] = nearest;
}

/* A parcel is a box the size of a pixel, which moves in a straight line. If every box went from centre to centre, a
   pixel that fans out would leave a lattice of holes. So as the fan opens, each box shifts to the side of the pixel
   that faces its way. A fan that closes on a pixel is treated alike. */
static inline void follow(const Tree *plan, const Film *film, const Parcel *parcel, int axis, Footprint *footprint)
{
    const Fan fans[2] = {film->leaving[parcel->sender * plan->axes + axis],
                         film->arriving[parcel->receiver * plan->axes + axis]};
    const double soft = sqrt(6) / plan->passes[axis].input_step; /* the spread of a fan that is not stretched */
    double sides[2] = {0}, rates[2] = {0};
    for (int end = 0; end < 2; end++) {
        if (fans[end].spread <= soft) continue;
        const double stray = parcel->to[axis] - parcel->from[axis] - fans[end].mean;
        sides[end] = within(PEAKED * stray / fans[end].spread, -1, 1);
        rates[end] = (fans[end].spread - soft) / OPENED;
    }
#pragma omp simd
    for (int k = 0; k < TIMES; k++) {
        const double t = film->times[k];
        const double from = parcel->from[axis] + sides[0] * within(t * rates[0], 0, 1);
        const double to = parcel->to[axis] - sides[1] * within((1 - t) * rates[1], 0, 1);
        const double softening = within(4 * t * (1 - t) * (rates[0] + rates[1]), 0, 1);
        stand(footprint, k, (1 - t) * from + t * to, softening, film->shape[axis]);
    }
}

typedef double Row __attribute__((vector_size(4 * sizeof(double)), aligned(sizeof(double)), may_alias));

static inline void add_patch(double *middle, ptrdiff_t stride, const Footprint *down, int k, Row row)
{
    *(Row *)(middle - stride - 1) += down->before[k] * row;
    *(Row *)(middle - 1) += down->middle[k] * row;
    *(Row *)(middle + stride - 1) += down->after[k] * row;
}

static void carry(const Tree *plan, const Film *film, const Parcel *parcel)
{
    const int axes = plan->axes;
    const ptrdiff_t *strides = film->strides + 1;
    Footprint footprints[MOST_AXES];
    for (int axis = 0; axis < axes; axis++) follow(plan, film, parcel, axis, footprints + axis);
    const Footprint *layers = footprints, *down = footprints + axes - 2, *across = footprints + axes - 1;
    for (int k = 0; k < film->count; k++) {
        double *middle = film->images + k * film->strides[0];
        for (int axis = 0; axis < axes; axis++) middle += footprints[axis].nearest[k] * strides[axis];
        const Row row = parcel->mass * (Row){across->before[k], across->middle[k], across->after[k], 0};
        if (axes == 2) {
            add_patch(middle, strides[0], down, k, row);
        } else {
            add_patch(middle - strides[0], strides[1], down, k, layers->before[k] * row);
            add_patch(middle, strides[1], down, k, layers->middle[k] * row);
            add_patch(middle + strides[0], strides[1], down, k, layers->after[k] * row);
        }
    }
}

void interpolate(const Tree *plan, const Film *film)
{
    visit_all(plan, film, carry);
}
