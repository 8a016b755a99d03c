static void law_start(qddc_memory *memory, const qddc_value *readings, const qddc_value *inputs) {
    qddc_track_start(law_bytes, memory->channels, readings, inputs);
}

static void law_want(qddc_memory *memory, const double *setpoint) {
    for (int j = 0; j < QDDC_SENSORS; j++) {
        double number = (setpoint[j] - zero[j]) * per_unit[j];
        memory->wanted[j] =
            !(number > 0) ? 0 : number < (double)top_number[j] ? (uint32_t)number : top_number[j];
    }
}

/* Aim at the code of the guard's question, if there is one. */
static void law_aim(qddc_memory *memory, int j, const uint16_t *code) {
    uint32_t number = memory->wanted[j];
#if QDDC_GUARD
    if (code) { /* by halves, since an 8-bit chip would shift the whole one bit at a time */
        uint16_t upper = (uint16_t)(per_code[j] >> 16), lower = (uint16_t)per_code[j];
        number = (times(*code, upper) << 16) + (lower ? times(*code, lower) : 0);
    }
#else
    (void)code;
#endif
    memory->channels[j].setpoint = number;
}

#define nearest(drive) ((qddc_value)((drive) + 0.5))
#define inputs_of(drives, inputs) qddc_map(law_bytes + MAPS, QDDC_INPUTS, drives, inputs)
#define reading_at(memory, j, code) (zero[j] + (code) * (per_code[j] / per_unit[j]))

/* The count of a control step stands until the law is prepared. The feed counts in codes. */
#define law_due(memory) (STRIDE == 1 || (memory)->channels->count == STRIDE - 1)
#define law_drive(memory, k) ((memory)->channels[k].input)
#define law_push(memory, k, size) \
    ((memory)->channels[k].push = (uint32_t)(int32_t)((size) * per_move[k]))

static void law_prepare(qddc_memory *memory) {
    qddc_track_prepare(law_bytes, memory->channels, QDDC_SENSORS);
}

static void law_step(qddc_memory *memory, const qddc_value *readings, qddc_value *outputs) {
    qddc_track_step(law_bytes, memory->channels, QDDC_SENSORS, readings, outputs);
}

#if QDDC_GUARD
/* The guard works on the same codes, and on the upper half of the law's number for the setpoint. */
#define SLIDES 0
#define reading_code(memory, j, reading) (reading)
#define slide(memory, j, reading) (reading)
#define input_code(k, input) ((uint16_t)((input) >> dropped_bits[k]))
#define wanted_number(memory, j) ((uint16_t)((memory)->wanted[j] >> 16))
#endif
