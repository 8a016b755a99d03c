static bool stop(qddc_controller *controller, qddc_fault fault, int reading) {
    controller->started = false;
    controller->fault = fault;
    controller->faulty = (uint8_t)reading;
    return false;
}

static bool refuse(qddc_controller *controller, const qddc_value *readings, int j) {
#if QDDC_GUARD
    uint16_t code = reading_code(&controller->memory, j, readings[j]);
    if (watch_leapt(&controller->watches[j], &rules[j], code)) {
        return stop(controller, QDDC_WILD_SENSOR, j);
    }
#else
    (void)readings;
#endif
    return stop(controller, QDDC_LIMIT, j);
}

static bool usable(qddc_controller *controller, const qddc_value *readings) {
    for (int j = 0; j < QDDC_SENSORS; j++) {
        bool inside = readings[j] > ends[j][0] && readings[j] < ends[j][1]; /* NaN is not */
        if (!inside) return refuse(controller, readings, j);
    }
    return true;
}

static void want(qddc_controller *controller, const double *setpoint) {
    law_want(&controller->memory, setpoint);
#if QDDC_SIGNALS
    memcpy(controller->wanted, setpoint, sizeof controller->wanted);
#endif
}

bool qddc_start(qddc_controller *controller, const qddc_value *readings, const qddc_value *inputs) {
    memset(controller, 0, sizeof *controller);
    for (int k = 0; k < QDDC_INPUTS; k++) {
        if (!(inputs[k] >= input_ends[k][0] && inputs[k] <= input_ends[k][1])) return false;
    }
    if (!usable(controller, readings)) return false;
#if MAPPED
    drives_of(inputs, controller->pending);
#else
    memcpy(controller->pending, inputs, sizeof controller->pending);
#endif
    law_start(&controller->memory, readings, controller->pending);
    want(controller, qddc_middle);
    controller->started = true;
    return true;
}

bool qddc_aim(qddc_controller *controller, const double *setpoint) {
    if (!controller->started) return false;
    bool inside = true;
    for (int j = 0; setpoint && j < QDDC_SENSORS; j++) {
        inside &= setpoint[j] > setpoint_ends[j][0] && setpoint[j] < setpoint_ends[j][1];
    }
    if (setpoint && inside) want(controller, setpoint);
    for (int j = 0; j < QDDC_SENSORS; j++) law_aim(&controller->memory, j, question(controller, j));
#if QDDC_SIGNALS
    feed_forward(controller);
#endif
    law_prepare(&controller->memory);
    controller->ready = true;
    return inside;
}

bool qddc_control(qddc_controller *controller, const qddc_value *readings, const double *setpoint,
                  qddc_value *outputs) {
    if (!controller->started || !usable(controller, readings)) {
        memcpy(outputs, qddc_safe_outputs, sizeof qddc_safe_outputs);
        return false;
    }
    if (setpoint || !controller->ready) qddc_aim(controller, setpoint);
    controller->ready = false;
#if QDDC_GUARD
    memcpy(controller->sensed, readings, sizeof controller->sensed); /* outputs may replace them */
#endif
    qddc_value unmapped[QDDC_SENSORS], *drives = MAPPED ? unmapped : outputs;
    if (DELAYED) memcpy(drives, controller->pending, sizeof controller->pending);
    law_step(&controller->memory, readings, DELAYED ? controller->pending : drives);
#if MAPPED
    inputs_of(drives, outputs);
#endif
#if QDDC_MEASURED
    memcpy(controller->taken, controller->feeds[controller->fed].taken, sizeof controller->taken);
#endif
#if QDDC_SIGNALS
    controller->fed ^= controller->feeding;
#endif
#if QDDC_GUARD
    memcpy(controller->acted, controller->acting, sizeof controller->acted);
    memcpy(controller->acting, drives, sizeof controller->acting);
    if (controller->samples < 2) controller->samples++;
#endif
    return true;
}

bool qddc_check(qddc_controller *controller) {
#if QDDC_GUARD
    if (!controller->started) return false;
    qddc_memory *memory = &controller->memory;
    uint16_t inputs[QDDC_SENSORS];
    for (int k = 0; k < QDDC_SENSORS; k++) inputs[k] = input_code(k, controller->acted[k]);
    for (int j = 0; j < QDDC_SENSORS; j++) {
        qddc_watch *watch = &controller->watches[j];
        uint16_t code = reading_code(memory, j, controller->sensed[j]);
        bool outside = SLIDES && (code == 0 || code == UINT16_MAX);
        bool held = watch->begun && code == watch->seen.code;
        if (outside && !held && !watch_leapt(watch, &rules[j], code)) {
            /* The output has really gone this far, so it is followed from there. */
            code = slide(memory, j, controller->sensed[j]);
            memset(watch, 0, sizeof *watch);
        }
#if QDDC_MEASURED
        watch->seen.measured = controller->taken[j];
#endif
        if (!watch->begun) {
            if (controller->samples == 2) watch_begin(watch, &rules[j], code, inputs);
            continue;
        }
        if (watch_astray(watch, &rules[j], code)) return stop(controller, QDDC_WILD_SENSOR, j);
        if (!watch_take(watch, &rules[j], code, inputs)) continue;
        qddc_fault fault = watch->seen.odd ? watch_odd(watch, &rules[j])
                                           : watch_even(watch, &rules[j], wanted_number(memory, j));
        if (fault) return stop(controller, fault, j);
    }
#endif
    return controller->started;
}

bool qddc_step(qddc_controller *controller, const qddc_value *readings, const double *setpoint,
               qddc_value *outputs) {
    if (!qddc_control(controller, readings, setpoint, outputs)) return false;
    if (qddc_check(controller)) return true;
    memcpy(outputs, qddc_safe_outputs, sizeof qddc_safe_outputs);
    return false;
}

const char *qddc_fault_name(qddc_fault fault) {
    switch (fault) {
    case QDDC_LIMIT: return "limit";
    case QDDC_FROZEN_SENSOR: return "frozen sensor";
    case QDDC_WILD_SENSOR: return "wild sensor";
    case QDDC_NO_ANSWER: return "no answer";
    case QDDC_DEAD_ACTUATOR: return "dead actuator";
    case QDDC_STUCK_ACTUATOR: return "stuck actuator";
    case QDDC_CHANGED_PLANT: return "changed plant";
    default: return "none";
    }
}
