/* The law moves one drive for each reading, and each input follows one of the drives. Every row of
 * knots rises, and may end in copies of its last. */

static double interpolated(double at, const QDDC_STORED double *from, const QDDC_STORED double *to) {
    if (at <= from[0]) return to[0];
    for (int n = 1; n < KNOTS; n++) {
        if (at >= from[n]) continue;
        return to[n - 1] + (to[n] - to[n - 1]) * ((at - from[n - 1]) / (from[n] - from[n - 1]));
    }
    return to[KNOTS - 1];
}

/* The drives that give these inputs. Taken with their ways, a drive's inputs rise along it. */
static void drives_of(const qddc_value *inputs, qddc_value *drives) {
    for (int j = 0; j < QDDC_SENSORS; j++) {
        double at = 0;
        for (int k = 0; k < QDDC_INPUTS; k++) at += ways[j][k] * inputs[k];
        drives[j] = nearest(interpolated(at, along_knots[j], knots[j]));
    }
}
