/* x - x*. The difference of two codes is exact, so a far setpoint costs no precision. */
static double deviation(const qddc_value *state, int j) {
    return (double)((int32_t)state[j] - (int32_t)nearest_code[j]) * code_step[j] + code_offset[j];
}

static bool law(const qddc_value *state, qddc_value *outputs) {
    qddc_law_step(law_bytes, state, outputs);
    return true;
}
