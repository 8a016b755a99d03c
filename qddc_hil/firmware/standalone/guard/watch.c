/* All of it together. */

enum { WARMING = 6, MUTED = 4, ASTRAY = 3, RESTED = 4 };

/* Its memory is all zero, but for what is measured. */
static void watch_begin(qddc_watch *watch, const guard_rules *rules, uint16_t code,
                        const uint16_t *inputs) {
    observer_begin(&watch->seen, &rules->model, code, inputs);
    watch->begun = true;
    watch->warming = (uint8_t)(WARMING + (rules->model.delay >> 1));
    watch->answering.lived = true;
    watch->answering.balance = watch->seen.rest;
    watch->answering.anchor = watch->seen.levels[2];
}

PART bool watch_leapt(const qddc_watch *watch, const guard_rules *rules, uint16_t code) {
    return watch->begun && distance(code, watch->seen.code) > rules->load.leap;
}

PART bool watch_astray(qddc_watch *watch, const guard_rules *rules, uint16_t code) {
    uint16_t believed = watch->astray ? watch->believed : watch->seen.code;
    if (distance(code, believed) >> 1 <= rules->load.leap || watch->warming ||
        (!watch->astray && distance(code, watch->seen.older) >> 1 <= rules->load.leap)) {
        watch->astray = 0;
        return false;
    }
    watch->believed = believed;
    return watch->astray++ == ASTRAY;
}

/* Return whether a rule's turn has come. */
PART bool watch_take(qddc_watch *watch, const guard_rules *rules, uint16_t code,
                     const uint16_t *inputs) {
    bool ended = observer_take(&watch->seen, &rules->model, code, inputs);
    if (rules->model.block == 1) return true;
    bool due = watch->due;
    watch->due = ended;
    return due;
}

PART qddc_fault watch_odd(qddc_watch *watch, const guard_rules *rules) {
    bool failed = answer_failed(&watch->answering, rules, &watch->seen);
    settle_load(&watch->seen);
    return failed ? unanswered(&rules->model, &watch->seen) : QDDC_NO_FAULT;
}

PART qddc_fault watch_even(qddc_watch *watch, const guard_rules *rules, uint16_t setpoint) {
    qddc_observer *seen = &watch->seen;
    settle_drive(seen);
    if (watch->warming) {
        watch->warming--;
        watch->changing.setpoint = setpoint;
        return QDDC_NO_FAULT;
    }
    if (watch->answering.asking) watch->muted = MUTED;
    else if (watch->muted) watch->muted--;
    if (window_turned(&watch->changing, &rules->change, seen, watch->muted, setpoint)) {
        return plant_changed(&watch->changing) ? QDDC_CHANGED_PLANT : QDDC_NO_FAULT;
    }
    bool rests = watch->answering.resting >= RESTED;
    qddc_fault fault = load_fault(&watch->sustained, rules, seen, rests);
    if (fault && watch->answering.still && !seen->turn) return unanswered(&rules->model, seen);
    if (fault) return fault;
    count_swings(&watch->changing, rules, seen->drives[2]);
    window_add(&watch->changing, &rules->change, seen);
    return QDDC_NO_FAULT;
}
