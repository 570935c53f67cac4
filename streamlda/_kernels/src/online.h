/* One row's class probabilities under automatic shrinkage, straight from a factor that has just
 * changed. It equals `classifier(shrinkage="auto")`, with no snapshot built. */

/* The OAS intensity of the columns that vary, from the factor with those columns of unit length. */
static double oas_intensity(const double *unit, idx p, idx varying, double dof, double *products) {
    double off_diagonal = 0;
    for (idx j = 0; j < p; j++) {
        memset(products, 0, p * sizeof(double));
        for (idx i = 0; i <= j; i++)
            for (idx c = j + 1; c < p; c++) products[c] += unit[i * p + j] * unit[i * p + c];
        for (idx c = j + 1; c < p; c++) off_diagonal += 2 * products[c] * products[c];
    }
    const double above = off_diagonal + varying + (double)varying * varying, below = (dof + 1) * off_diagonal;
    return above < below ? above / below : 1;
}

static idx predict_row(const Factor *f, idx p, const double *row, double *probabilities) {
    const idx classes = f->classes;
    Arena arena = {0};
    double *unit = TAKE(&arena, double, 2 * p * p + 4 * p);
    int64_t *columns = TAKE(&arena, int64_t, p);
    if (arena.failed) return release(&arena, NO_MEMORY);
    double *shrunk = unit + p * p, *scale = shrunk + p * p, *centre = scale + p, *z = centre + p, *norms = z + p;

    double weight = 0;
    idx heaviest = 0, varying = 0, seen = 0;
    for (idx k = 0; k < classes; k++) {
        weight += f->weights[k];
        if (f->weights[k] > f->weights[heaviest]) heaviest = k;
    }
    const double dof = weight > classes ? weight - classes : weight, *base = f->high + heaviest * p;
    memset(norms, 0, p * sizeof(double));
    for (idx i = 0; i < p; i++)
        for (idx j = i; j < p; j++) norms[j] += f->triangle[i * p + j] * f->triangle[i * p + j];
    for (idx j = 0; j < p; j++) {
        double mean = 0, size = 0, between = 0;
        for (idx k = 0; k < classes; k++) {
            const double high = f->high[k * p + j];
            mean += f->weights[k] * ((high - base[j]) + f->low[k * p + j]);
            size += f->weights[k] * high * high;
        }
        centre[j] = mean /= weight;
        for (idx k = 0; k < classes; k++) {
            const double gap = (f->high[k * p + j] - base[j]) + f->low[k * p + j] - mean;
            between += f->weights[k] * gap * gap;
        }
        const double noise = 2 * DBL_EPSILON * sqrt(size) + 1e-120;
        const double within = sqrt(norms[j]), spread = sqrt(norms[j] + between);
        if (isinf(row[j])) return release(&arena, NOT_FINITE);
        if (spread > noise && !isnan(row[j])) columns[seen++] = j;
        varying += within > noise;
        norms[j] = within > noise ? 1 / within : 0;
        scale[j] = within > noise ? within : spread / sqrt(MAX(weight, 1));
    }
    for (idx i = 0; i < p; i++)
        for (idx j = 0; j < p; j++) unit[i * p + j] = f->triangle[i * p + j] * norms[j];

    /* (1 - g) C + g I over the observed columns, as a multiple of C + g / (1 - g) I. */
    const double intensity = oas_intensity(unit, p, varying, dof, z), kept = intensity < 1 ? 1 - intensity : 1;
    memset(shrunk, 0, seen * seen * sizeof(double));
    for (idx j = 0; j < seen; j++) shrunk[j * seen + j] = sqrt(intensity / kept);
    const Rows observed = {(const char *)unit, p, seen, p * 8, 8, 0, NULL, seen < p ? columns : NULL};
    if (intensity < 1 && absorb(shrunk, &observed)) return release(&arena, NO_MEMORY);

    /* Whiten the row and the class means, LANES of them at a time; the row is lane 0. */
    vec *sides = TAKE(&arena, vec, seen);
    if (arena.failed) return release(&arena, NO_MEMORY);
    double best = -INFINITY, sum = 0;
    for (idx first = 0; first < classes; first += LANES - 1) {
        vec score = ZERO;
        for (idx i = 0; i < seen; i++) {
            const idx j = columns[i];
            vec side = splat(row[j] - base[j]);
            for (idx lane = 1, k = first; lane < LANES && k < classes; lane++, k++)
                side[lane] = (f->high[k * p + j] - base[j]) + f->low[k * p + j];
            side = (side - centre[j]) / scale[j];
            for (idx c = 0; c < i; c++) side -= shrunk[c * seen + i] * sides[c];
            sides[i] = side /= shrunk[i * seen + i];
            score += side * (side[0] - 0.5 * side);
        }
        for (idx lane = 1, k = first; lane < LANES && k < classes; lane++, k++) {
            probabilities[k] = score[lane] * dof / kept + log(f->weights[k]);
            best = MAX(best, probabilities[k]);
        }
    }
    for (idx k = 0; k < classes; k++) sum += probabilities[k] = exp(probabilities[k] - best);
    for (idx k = 0; k < classes; k++) probabilities[k] /= sum;
    return release(&arena, isfinite(sum) ? 0 : NOT_FINITE);
}
