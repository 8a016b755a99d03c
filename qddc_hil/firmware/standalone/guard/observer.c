/* The model, run on the readings and on the inputs that acted. */

PART int32_t weighed_inputs(const model_rules *r, const uint16_t *inputs) {
    uint32_t sum = 0;
    for (int k = 0; k < QDDC_SENSORS; k++) {
        int32_t weight = r->weights[k];
        uint32_t size = (uint32_t)(weight < 0 ? -weight : weight);
        uint32_t part = times((uint16_t)(size >> 8), inputs[k]) << 8;
        if (size >> 24) part += times((uint16_t)(size >> 24), inputs[k]) << 24;
        if (size & 0xFF) part += times(size & 0xFF, inputs[k]);
        sum = weight < 0 ? sum - part : sum + part;
    }
    return (int32_t)sum;
}

/* The drive that the measured disturbances take. */
#if QDDC_MEASURED
#define MEASURED(seen) ((seen)->measured)
#else
#define MEASURED(seen) 0
#endif

PART int16_t rest_at(const model_rules *r, int32_t level, int16_t measured) {
    int32_t rest = r->resting + measured;
    rest += scaled_by((int32_t)((uint32_t)level >> r->shift), r->steady);
    return long_within(rest, r->low, r->high);
}

static void observer_begin(qddc_observer *seen, const model_rules *r, uint16_t code,
                           const uint16_t *inputs) {
    int32_t level = (int32_t)code * r->scale * r->block;
    int16_t drive = (int16_t)(r->offset + (weighed_inputs(r, inputs) * r->block >> 16));
    seen->older = seen->code = code;
    for (int at = 0; at < LINE; at++) seen->line[at] = drive;
    for (int at = 0; at < SMOOTHED; at++) seen->levels[at] = level, seen->drives[at] = drive;
    seen->raw = seen->slow_drive = drive;
    seen->rest = rest_at(r, level, MEASURED(seen));
}

PART uint16_t median_of(uint16_t a, uint16_t b, uint16_t c) {
    uint16_t low = a < b ? a : b, high = a < b ? b : a;
    return c < low ? low : c > high ? high : c;
}

/* Put a block's drive in the line, and return the one that acts now. */
PART int16_t delayed(qddc_observer *seen, const model_rules *r, int16_t drive) {
    if (!r->delay) return drive;
    uint8_t oldest = r->delay == 1 ? 0 : r->delay == 2 ? seen->odd : seen->oldest;
    int16_t acting = seen->line[oldest];
    seen->line[oldest] = drive;
    if (r->delay > 2) seen->oldest = ++oldest < r->delay ? oldest : 0;
    return acting;
}

/* Returns whether this sample ends a block. */
PART bool observer_take(qddc_observer *seen, const model_rules *r, uint16_t code,
                        const uint16_t *inputs) {
    int32_t level = (int32_t)times(median_of(seen->older, seen->code, code), r->scale);
    int32_t pushed = weighed_inputs(r, inputs);
    if (r->block > 1 && seen->count) level += seen->readings, pushed += seen->inputs;
    if (code != seen->code) seen->turn = code > seen->code ? 1 : -1;
    seen->older = seen->code;
    seen->code = code;
    if (r->block > 1 && ++seen->count < r->block) {
        seen->readings = level;
        seen->inputs = pushed;
        return false;
    }
    if (r->block > 1) seen->count = 0;

    int16_t drive = delayed(seen, r, (int16_t)(r->offset + (int16_t)(pushed >> 16)));
    seen->raw = drive;
    seen->odd = !seen->odd;
    seen->drives[0] = drive = (int16_t)((seen->drives[0] + drive) >> 1);
    seen->drives[1] = drive = (int16_t)((seen->drives[1] + drive) >> 1);
    seen->drives[2] = drive = (int16_t)((seen->drives[2] + drive) >> 1);
    seen->levels[0] = level = (seen->levels[0] + level) >> 1;
    seen->levels[1] = level = (seen->levels[1] + level) >> 1;
    int32_t speed = (level - seen->levels[2]) >> 1;
    seen->levels[2] += speed;
    int32_t motion = scaled_by(speed - seen->speed, r->inertial);
    seen->speed = speed;
    seen->motion = long_within(motion + scaled_by(speed, r->viscous), -FASTEST, FASTEST);
    if (seen->odd && (r->steady || QDDC_SIGNALS > QDDC_SENSORS)) {
        seen->rest = rest_at(r, seen->levels[2], MEASURED(seen));
    }
    seen->load = (int16_t)(seen->motion + seen->rest - drive);
    return true;
}

PART void settle_load(qddc_observer *seen) {
    int16_t load = (int16_t)((seen->earlier_load + seen->load) >> 1);
    seen->quick_load = (int16_t)((load - seen->slow_load) >> 2);
    seen->slow_load = (int16_t)(seen->slow_load + seen->quick_load);
    seen->earlier_drive = seen->drives[2];
    seen->turn = 0;
}

PART void settle_drive(qddc_observer *seen) {
    seen->quick_drive = (int16_t)((seen->earlier_drive - seen->slow_drive) >> 2);
    seen->slow_drive = (int16_t)(seen->slow_drive + seen->quick_drive);
    seen->earlier_load = seen->load;
}
