/* Linear scores, with each row's own reduced rule.
 *
 * For a direction d and a centred row x, the score is d'S⁻¹x over the row's observed cells, and the
 * distance is d'S⁻¹d over the same. Rows are sorted by how many cells they lack and then solved
 * LANES at a time, in the cheapest of these ways that keeps their digits:
 *
 *   KITTLER   his step on the missing block of S⁻¹;
 *   OBSERVED  the observed block of S, when that is the smaller;
 *   REFINED   Kittler's step only to fill in x and d, which are then whitened by the factor. The
 *             score is stationary in the filled cells, so their errors count only when squared;
 *   and otherwise Golub's method, which is right at any rank and condition.
 */
enum { KITTLER, OBSERVED, REFINED, WAYS };
#define BATCH 256

typedef struct {
    const Linear *rule;
    const Rows *x;
    idx p, width; /* width: p padded */
    double *scores, *distances, *spare;
    double longest; /* the largest full distance */
    /* For each row of the batch: the block it solves on, and its right-hand side there. */
    int *cells, count[BATCH];
    double *sides;
    vec *block;
    double *reciprocals; /* of the pivots, with zero for a null one */
    Sweep sweep;
    idx doubtful[LANES], waiting;
} Scoring;

INLINE void put(Scoring *s, idx row, idx k, double score, double distance) {
    const Linear *rule = s->rule;
    s->scores[row * rule->targets + k] = score - rule->share * distance + rule->offset[k];
    if (s->distances) s->distances[row * rule->targets + k] = distance;
}

/* Some rows, centred, one in each lane; and after them, each direction in every lane. */
static vec *load_sides(Scoring *s, const idx *rows, idx n, Triangle total_scatter) {
    const Linear *rule = s->rule;
    const idx p = s->p;
    vec *z = s->sweep.sides;
    load_lanes(&s->sweep, z, s->x, rows, n, s->spare, total_scatter);
    for (idx j = 0; j < p; j++)
        z[j] = keep(~s->sweep.dropped[j], (z[j] - rule->origin[j]) - rule->origin[s->width + j]);
    for (idx j = 0; j < rule->targets * p; j++) z[p + j] = splat(rule->directions[j]);
    return z;
}

static void solve_doubtful(Scoring *s) {
    const Linear *rule = s->rule;
    const idx p = s->p;
    vec *z = load_sides(s, s->doubtful, s->waiting, rule->total);
    sweep(&s->sweep, rule->within, rule->floor, rule->targets + 1);
    for (idx k = 0; k < rule->targets; k++) {
        const vec *d = z + (k + 1) * p, score = lane_dot(d, z, p), distance = lane_dot(d, d, p);
        for (idx lane = 0; lane < s->waiting; lane++)
            put(s, s->doubtful[lane], k, score[lane], distance[lane]);
    }
    s->waiting = 0;
}

INLINE void doubt(Scoring *s, idx row) {
    s->doubtful[s->waiting++] = row;
    if (s->waiting == LANES) solve_doubtful(s);
}

/* Cholesky of the leading m x m block in each lane, carried through the rows below it.
 * The diagonal is left holding the reciprocals of the pivots. */
static void eliminate(vec *a, idx m, idx rows) {
    for (idx j = 0; j < m; j++) {
        const vec *pivot_row = a + j * m;
        const vec over = 1 / root(pivot_row[j] - lane_dot(pivot_row, pivot_row, j));
        a[j * m + j] = over;
        idx i = j + 1;
        for (; i + 4 <= rows; i += 4) {
            vec *r = a + i * m, sum[4];
            UNROLLED (u, 4) sum[u] = r[u * m + j];
            for (idx c = 0; c < j; c++)
                UNROLLED (u, 4) sum[u] -= r[u * m + c] * pivot_row[c];
            UNROLLED (u, 4) r[u * m + j] = sum[u] * over;
        }
        for (; i < rows; i++)
            a[i * m + j] = (a[i * m + j] - lane_dot(a + i * m, pivot_row, j)) * over;
    }
}

/* Finish a group whose missing blocks are factored. Returns each lane's largest distance. */
static vec refine(Scoring *s, idx start, const int *members, idx n, idx m) {
    const Linear *rule = s->rule;
    const idx p = s->p, half = p / 2 + 1;
    idx rows[LANES];
    for (idx lane = 0; lane < n; lane++) rows[lane] = start + members[lane];
    vec *z = load_sides(s, rows, n, (Triangle){NULL, NULL}), *a = s->block, longest = ZERO;
    for (idx k = 0; k <= rule->targets; k++) {
        vec *t = a + (m + k) * m, *side = z + k * p;
        for (idx i = m - 1; i >= 0; i--) {
            const vec step = t[i] *= a[i * m + i];
            for (idx j = 0; j < i; j++) t[j] -= step * a[i * m + j];
        }
        for (idx lane = 0; lane < n; lane++)
            for (idx i = 0; i < s->count[members[lane]]; i++)
                ((double *)(side + s->cells[members[lane] * half + i]))[lane] -=
                    ((double *)(t + i))[lane];
        whiten_lanes(rule->within.factor, s->reciprocals, p, side);
        if (!k) continue;
        const vec score = lane_dot(side, z, p), distance = lane_dot(side, side, p);
        longest = choose(distance > longest, distance, longest);
        for (idx lane = 0; lane < n; lane++) put(s, rows[lane], k - 1, score[lane], distance[lane]);
    }
    return longest;
}

/* Solve `n` rows of the batch, the last with the largest block. Smaller ones are padded with I. */
static void solve_group(Scoring *s, idx start, const int *members, idx n, int way) {
    const Linear *rule = s->rule;
    const int observed = way == OBSERVED;
    const idx m = s->count[members[n - 1]], targets = rule->targets, half = s->p / 2 + 1;
    const double *matrix = observed ? rule->scatter : rule->precision;
    const double *vectors = observed ? rule->directions : rule->coef;
    const idx step = observed ? s->p : s->width;
    vec *a = s->block;
    for (int lane = 0; lane < LANES; lane++) {
        const int member = members[MIN(lane, n - 1)], *cells = s->cells + member * half;
        const idx own = s->count[member];
        double *to = (double *)a + lane;
        for (idx i = 0; i < own; i++) {
            const double *from = matrix + cells[i] * step;
            for (idx j = 0; j <= i; j++) to[(i * m + j) * LANES] = from[cells[j]];
            to[(m * m + i) * LANES] = s->sides[member * half + i];
            for (idx k = 0; k < targets; k++)
                to[((m + 1 + k) * m + i) * LANES] = vectors[k * step + cells[i]];
        }
        for (idx i = own; i < m; i++) {
            for (idx j = 0; j <= i; j++) to[(i * m + j) * LANES] = i == j;
            for (idx k = 0; k <= targets; k++) to[((m + k) * m + i) * LANES] = 0;
        }
    }
    eliminate(a, m, m + 1 + targets);

    vec longest = way == REFINED ? refine(s, start, members, n, m) : ZERO;
    for (idx k = 0; k < targets && way != REFINED; k++) {
        const vec *d = a + (m + 1 + k) * m, part = lane_dot(d, a + m * m, m),
                  length = lane_dot(d, d, m);
        const vec distance = observed ? length : rule->distance[k] - length;
        longest = choose(distance > longest, distance, longest);
        for (idx lane = 0; lane < n; lane++) {
            const idx row = start + members[lane];
            put(s, row, k, observed ? part[lane] : s->scores[row * targets + k] - part[lane],
                distance[lane]);
        }
    }
    /* Where the missing cells held nearly all the separation, the subtraction has cancelled. */
    const double limit = way == REFINED ? rule->refined_limit : rule->risk_limit;
    for (idx lane = 0; lane < n && !observed; lane++)
        if (!(longest[lane] * limit >= s->longest)) doubt(s, start + members[lane]);
}

/* Counting sort of the batch's rows by block size, then a group at a time. */
static void solve_sorted(Scoring *s, idx start, const int *members, idx n, int way, int *starts) {
    const idx sizes = s->p / 2 + 2;
    int sorted[BATCH];
    if (!n) return;
    memset(starts, 0, sizes * sizeof(int));
    for (idx i = 0; i < n; i++) starts[s->count[members[i]] + 1]++;
    for (idx size = 1; size < sizes; size++) starts[size] += starts[size - 1];
    for (idx i = 0; i < n; i++) sorted[starts[s->count[members[i]]]++] = members[i];
    for (idx i = 0; i < n; i += LANES) solve_group(s, start, sorted + i, MIN(LANES, n - i), way);
}

/* Centre a row, with zeros in its gaps. Returns how many cells are not finite, and lists them. */
INLINE idx centre(const Scoring *s, const double *row, vec *centred, int *gaps) {
    const idx p = s->p, blocks = blocks_of(p);
    const double *origin = s->rule->origin;
    idx count = 0;
    for (idx first = 0; first < blocks; first += 64 / LANES) {
        uint64_t bits = 0;
        for (idx b = first; b < MIN(blocks, first + 64 / LANES); b++) {
            const vec x = load_block(row, b, p);
            bits |= (uint64_t)not_below(magnitude(x), splat(DBL_MAX)) << (b - first) * LANES;
            centred[b] =
                keep(x == x, (x - AT(origin + b * LANES)) - AT(origin + s->width + b * LANES));
        }
        for (; bits; bits &= bits - 1) gaps[count++] = (int)(first * LANES) + __builtin_ctzll(bits);
    }
    return count;
}

static idx score_linear(const Linear *rule, const Rows *x, double *scores, double *distances) {
    const idx p = x->p, blocks = blocks_of(p), targets = rule->targets, half = p / 2 + 1;
    Arena arena = {0};
    Scoring s = {.rule = rule,
                 .x = x,
                 .p = p,
                 .width = (p + PAD - 1) / PAD * PAD,
                 .scores = scores,
                 .distances = distances};
    s.spare = TAKE(&arena, double, p);
    double *products = TAKE(&arena, double, targets + p + 4);
    const double **against = TAKE(&arena, const double *, targets + p + 4);
    vec *centred = TAKE(&arena, vec, blocks);
    int *gaps = TAKE(&arena, int, p + 2);
    idx active = 0;
    double worst = 0;
    if (rule->precision) {
        s.cells = TAKE(&arena, int, MIN(BATCH, x->n) * half);
        s.sides = TAKE(&arena, double, MIN(BATCH, x->n) * half);
        s.block = TAKE(&arena, vec, (half + 1 + targets) * half);
        s.reciprocals = TAKE(&arena, double, p);
        open_sweep(&s.sweep, &arena, p, targets + 1);
        for (idx k = 0; k < targets; k++) s.longest = MAX(s.longest, rule->distance[k]);
        for (idx j = 0; j < p; j++) active += rule->risk[j] > 0, worst = MAX(worst, rule->risk[j]);
    }
    if (arena.failed) return release(&arena, NO_MEMORY);
    for (idx k = 0; k < targets; k++) against[k] = rule->coef + k * s.width;
    if (rule->precision) reciprocal_pivots(rule->within.factor, p, s.reciprocals);
    const int dense = x->row_stride > 0 && x->row_stride <= 8 * p && !x->rows;

    for (idx start = 0; start < x->n; start += BATCH) {
        const idx end = MIN(start + BATCH, x->n);
        int members[WAYS][BATCH];
        idx counts[WAYS] = {0};
        for (idx i = start; i < end; i++) {
            if (dense && i + 8 < x->n)
                for (idx at = 0; at < MIN(x->row_stride, 1024); at += 64)
                    __builtin_prefetch(x->data + (i + 8) * x->row_stride + at, 0, 2);
            const double *row = fetch(x, i, s.spare);
            const idx found = centre(&s, row, centred, gaps);
            idx lost = 0;
            double risk = 0;
            if (found && !rule->precision) return release(&arena, NEEDS_REDUCTION);
            for (idx g = 0; g < found; g++) {
                const int j = gaps[g];
                if (!isnan(row[j])) return release(&arena, NOT_FINITE);
                risk = MAX(risk, rule->risk[j]);
                gaps[lost] = j;
                lost += rule->risk[j] > 0; /* an aliased column is not missed */
            }
            const int member = (int)(i - start), small = 2 * lost <= active;
            if (lost && (small ? risk > MAX(rule->risk_limit, rule->refined_limit)
                               : worst > rule->risk_limit)) {
                doubt(&s, i);
            } else if (small) {
                const idx wanted = targets + lost;
                for (idx g = 0; g < lost; g++)
                    against[targets + g] = rule->precision + gaps[g] * s.width;
                for (idx g = 0; g < 3; g++) against[wanted + g] = (const double *)centred;
                if (wanted == 1) products[0] = dot(rule->coef, centred, blocks);
                else
                    for (idx g = 0; g < wanted; g += 4)
                        four_dots(against + g, centred, blocks, products + g);
                if (!lost) {
                    for (idx k = 0; k < targets; k++) put(&s, i, k, products[k], rule->distance[k]);
                    continue;
                }
                for (idx k = 0; k < targets; k++) scores[i * targets + k] = products[k];
                for (idx g = 0; g < lost; g++) {
                    s.cells[member * half + g] = gaps[g];
                    s.sides[member * half + g] = products[targets + g];
                }
                const int way = risk > rule->risk_limit ? REFINED : KITTLER;
                s.count[member] = (int)lost;
                members[way][counts[way]++] = member;
            } else {
                idx seen = 0;
                for (idx j = 0; j < p; j++) {
                    s.cells[member * half + seen] = (int)j;
                    s.sides[member * half + seen] = ((double *)centred)[j];
                    seen += !isnan(row[j]) & (rule->risk[j] > 0);
                }
                s.count[member] = (int)seen;
                members[OBSERVED][counts[OBSERVED]++] = member;
            }
        }
        for (int way = 0; way < WAYS; way++)
            solve_sorted(&s, start, members[way], counts[way], way, gaps);
        if (s.waiting && end == x->n) solve_doubtful(&s);
    }
    int finite = 1;
    for (idx i = 0; i < x->n * targets; i++) finite &= fabs(scores[i]) <= DBL_MAX;
    return release(&arena, finite ? 0 : NOT_FINITE);
}
