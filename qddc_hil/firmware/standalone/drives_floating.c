/* Both inputs of a drive find the same piece, along which one of them stays off. */
static void inputs_of(const qddc_value *drives, qddc_value *inputs) {
    for (int k = 0; k < QDDC_INPUTS; k++) {
        double u = interpolated(drives[follows[k]], knots[follows[k]], at_knots[k]);
        inputs[k] = on_grid(u, input_ends[k][0], input_ends[k][1], input_grid[k]);
    }
}
