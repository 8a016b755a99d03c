/* Where each block of x starts. A block holds its channels side by side, the newest first. */
enum { CHANGE = QDDC_SENSORS, MOVE = CHANGE + CHANGES * QDDC_SENSORS };
enum { PULL = QDDC_STATES - QDDC_SENSORS, CARRY = PULL - QDDC_SENSORS };

static void law_start(qddc_memory *memory, const qddc_value *readings, const qddc_value *inputs) {
    for (int j = 0; j < QDDC_SENSORS; j++) {
        memory->mean[j] = memory->shaped[j] = readings[j];
        memory->sum[j] = readings[j] * (STRIDE - 1);
        memory->input[j] = actuated(j, inputs[j]);
        memory->zero[j] = reading_scale[j][0];
    }
    memory->count = STRIDE - 1;
}

static void law_want(qddc_memory *memory, const double *setpoint) {
    memcpy(memory->wanted, setpoint, sizeof memory->wanted);
}

#define nearest(drive) (drive) /* law_start rounds it */
#define reading_at(memory, j, code) ((memory)->zero[j] + (code) * reading_scale[j][1])

/* Aim at the code of the guard's question, if there is one. */
static void law_aim(qddc_memory *memory, int j, const uint16_t *code) {
    memory->setpoint[j] = code ? reading_at(memory, j, *code) : memory->wanted[j];
}

static void law_prepare(qddc_memory *memory) { (void)memory; }

#define law_due(memory) ((memory)->count + 1 == STRIDE)
#define law_drive(memory, k) ((memory)->input[k])
#define law_push(memory, k, size) ((memory)->push[k] = (size))

/* Give channel j of the block from first to end its newest value. */
static void push(double *x, int first, int end, int j, double value) {
    for (int at = first + j; at < end; at += QDDC_SENSORS) {
        double older = x[at];
        x[at] = value;
        value = older;
    }
}

static void control(qddc_memory *memory) {
    double *x = memory->x, z[QDDC_SENSORS];
    for (int j = 0; j < QDDC_SENSORS; j++) {
        double mean = memory->sum[j] / STRIDE;
        x[PULL + j] = SHAPING * (memory->setpoint[j] - memory->shaped[j]);
        memory->shaped[j] += x[PULL + j];
        x[j] = mean - memory->shaped[j];
        push(x, CHANGE, MOVE, j, mean - memory->mean[j]);
        memory->mean[j] = mean;
        memory->sum[j] = 0;
#if QDDC_SIGNALS
        x[CARRY + j] += memory->push[j];
#endif
    }
    for (int k = 0; k < QDDC_SENSORS; k++) {
        z[k] = 0;
        for (int j = 0; j < QDDC_STATES; j++) z[k] += gain[k][j] * x[j];
    }
    for (int k = 0; k < QDDC_SENSORS; k++) {
        double wanted = memory->input[k] + quantize(k, z[k]), u = actuated(k, wanted);
        double move = u - memory->input[k];
        bool clamped = fabs(z[k]) * shrink[k] > top[k] || wanted > high[k] + grid[k] / 2 ||
                       wanted < low[k] - grid[k] / 2;
        push(x, MOVE, CARRY, k, move);
        x[CARRY + k] = clamped ? 0 : z[k] - move; /* what a limit cut off is dropped */
        memory->input[k] = u;
    }
}

static void law_step(qddc_memory *memory, const qddc_value *readings, qddc_value *outputs) {
    for (int j = 0; j < QDDC_SENSORS; j++) memory->sum[j] += readings[j];
    if (++memory->count == STRIDE) {
        memory->count = 0;
        control(memory);
    }
    memcpy(outputs, memory->input, sizeof memory->input);
}

#if QDDC_GUARD
/* The guard works on codes. A scale is its zero, its unit and its top code. */
static uint16_t code_of(double value, double zero, const double *scale) {
    double code = (value - zero) / scale[1] + 0.5;
    return (uint16_t)(code > 0 ? code < scale[2] ? code : scale[2] : 0);
}

#define SLIDES 1
#define reading_code(memory, j, reading) code_of(reading, (memory)->zero[j], reading_scale[j])
#define input_code(k, input) code_of(input, input_scale[k][0], input_scale[k])
#define wanted_number(memory, j) reading_code(memory, j, (memory)->wanted[j])

/* Move a reading's scale by whole codes, so that the reading is in its middle. */
static uint16_t slide(qddc_memory *memory, int j, double reading) {
    double unit = reading_scale[j][1];
    memory->zero[j] = (floor(reading / unit + 0.5) - floor(reading_scale[j][2] / 2)) * unit;
    return reading_code(memory, j, reading);
}
#endif
