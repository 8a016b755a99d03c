static double deviation(const qddc_value *state, int j) { return state[j] - origin[j]; }

/* Return the level for a positive size, which is scaled so that a level is its own upper edge.
 * The ratios are rho, rho^2, rho^4, ... Using no log or pow keeps the rounding known. */
static double search(int k, double size) {
    int bit = ratio_count[k] - 1;
    double level = top[k], leap = ratios[k][bit];
    while (size > level) level /= leap;
    while (size <= level * leap) level *= leap;
    while (bit-- > 0) {
        if (size <= level * ratios[k][bit]) level *= ratios[k][bit];
    }
    return level < bottom[k] ? bottom[k] : level;
}

static double quantize(int k, double z) {
    double size = fabs(z) * shrink[k];
    if (size <= dead[k] || size <= SMALLEST) return 0;
    if (limited[k] && size > top[k]) size = top[k];
    if (ratio_count[k]) size = search(k, size);
    return z < 0 ? -size : size;
}

static bool law(const qddc_value *state, qddc_value *outputs) {
    for (int k = 0; k < QDDC_INPUTS; k++) {
        double z = 0;
        for (int j = 0; j < QDDC_STATES; j++) z += gain[k][j] * deviation(state, j);
        if (!(fabs(z) < LARGEST)) return false; /* NaN too */
        double u = operating[k] + quantize(k, z);
        if (grid[k] > 0) u = low[k] + floor((u - low[k]) / grid[k] + 0.5) * grid[k];
        outputs[k] = u < low[k] ? low[k] : u > high[k] ? high[k] : u;
    }
    return true;
}
