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

static double on_grid(double u, double first, double last, double step) {
    if (step > 0) u = first + floor((u - first) / step + 0.5) * step;
    return u < first ? first : u > last ? last : u;
}

/* Return what an actuator really applies: u rounded to its grid, and clamped. */
static double actuated(int k, double u) { return on_grid(u, low[k], high[k], grid[k]); }
