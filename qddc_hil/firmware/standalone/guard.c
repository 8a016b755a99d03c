/* The guard of one output. Its twin in Python is controllers/guard/ in qddc-hil, where each part
 * has a file that explains it. Both count on >> rounding a negative number down. */

enum { SPAN = 4096, LINE = 16, SMOOTHED = 3, LARGEST_LOAD = 3 * SPAN, LONGEST = 0x3FFF };

/* On an 8-bit chip, calls and rules that are looked up would take most of the time. */
#ifdef __GNUC__
#define PART static inline __attribute__((always_inline))
#else
#define PART static inline
#endif

PART int16_t least(int16_t a, int16_t b) { return a < b ? a : b; }
PART int16_t most(int16_t a, int16_t b) { return a > b ? a : b; }
PART int16_t size_of(int16_t a) { return a < 0 ? (int16_t)-a : a; }
PART int32_t long_size_of(int32_t a) { return a < 0 ? -a : a; }

PART int16_t within(int16_t value, int16_t low, int16_t high) {
    return value < low ? low : value > high ? high : value;
}

PART int16_t long_within(int32_t value, int16_t low, int16_t high) {
    return value < low ? low : value > high ? high : (int16_t)value;
}

#ifdef __AVR_HAVE_MUL__
/* avr-gcc's own routine for this takes three times as long. */
PART uint32_t times(uint16_t a, uint16_t b) {
    uint32_t to;
    __asm__("mul %A1,%A2\n movw %A0,r0\n mul %B1,%B2\n movw %C0,r0\n"
            "mul %A1,%B2\n add %B0,r0\n adc %C0,r1\n clr r1\n adc %D0,r1\n"
            "mul %B1,%A2\n add %B0,r0\n adc %C0,r1\n clr r1\n adc %D0,r1\n"
            : "=&r"(to) : "r"(a), "r"(b));
    return to;
}
#else
PART uint32_t times(uint16_t a, uint16_t b) { return (uint32_t)a * b; }
#endif

/* value * |gain| / 2^16, rounded down, with the gain's sign. */
PART int32_t scaled_by(int32_t value, int16_t gain) {
    uint16_t size = (uint16_t)size_of(gain);
    if (!size) return 0;
    uint32_t scaled = times((uint16_t)(value >> 16), size) + (times((uint16_t)value, size) >> 16);
    if (value < 0) scaled -= (uint32_t)size << 16;
    return gain < 0 ? -(int32_t)scaled : (int32_t)scaled;
}

/* The model, run on the readings and on the inputs that acted. */

PART int32_t weighed_inputs(const model_rules *r, const uint16_t *inputs) {
    uint32_t sum = 0;
    for (int k = 0; k < QDDC_INPUTS; k++) {
        uint16_t upper = (uint16_t)((unsigned)(uint16_t)(r->weights[k] >> 16) * inputs[k]);
        sum += times((uint16_t)r->weights[k], inputs[k]) + ((uint32_t)upper << 16);
    }
    return (int32_t)sum;
}

PART int16_t rest_at(const model_rules *r, int32_t level) {
    int32_t rest = r->resting + scaled_by((level - r->middle) >> r->shift, r->steady);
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
    seen->rest = rest_at(r, level);
}

PART uint16_t median_of(uint16_t a, uint16_t b, uint16_t c) {
    uint16_t low = a < b ? a : b, high = a < b ? b : a;
    return c < low ? low : c > high ? high : c;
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

    uint8_t newest = ++seen->newest;
    seen->line[newest % LINE] = (int16_t)(r->offset + (int16_t)(pushed >> 16));
    int16_t drive = seen->raw = seen->line[(uint8_t)(newest - r->delay) % LINE];
    seen->drives[0] = drive = (int16_t)((seen->drives[0] + drive) >> 1);
    seen->drives[1] = drive = (int16_t)((seen->drives[1] + drive) >> 1);
    seen->drives[2] = drive = (int16_t)((seen->drives[2] + drive) >> 1);
    seen->levels[0] = level = (seen->levels[0] + level) >> 1;
    seen->levels[1] = level = (seen->levels[1] + level) >> 1;
    int32_t speed = (level - seen->levels[2]) >> 1;
    seen->levels[2] += speed;
    int32_t motion = scaled_by(speed - seen->speed, r->inertial);
    seen->speed = speed;
    seen->motion = long_within(motion + scaled_by(speed, r->viscous), -LARGEST_LOAD, LARGEST_LOAD);
    if (!(newest & 1)) seen->rest = rest_at(r, seen->levels[2]);
    seen->load = within((int16_t)(seen->motion + seen->rest - drive), -LARGEST_LOAD, LARGEST_LOAD);
    return true;
}

PART void observer_settle(qddc_observer *seen) {
    int16_t load = (int16_t)((seen->earlier_load + seen->load) >> 1);
    int16_t drive = (int16_t)((seen->earlier_drive + seen->drives[2]) >> 1);
    seen->quick_load = (int16_t)((load - seen->slow_load) >> 2);
    seen->quick_drive = (int16_t)((drive - seen->slow_drive) >> 2);
    seen->slow_load = (int16_t)(seen->slow_load + seen->quick_load);
    seen->slow_drive = (int16_t)(seen->slow_drive + seen->quick_drive);
    seen->turn = 0;
}

/* Does the reading answer the input? */

enum { FLICKERS = 16, LONGEST_QUESTION = 125, SMOOTHING_ROUNDS = 2 };
enum { RECENT = SPAN / 32, SPARE = SPAN / 16 };

PART void answered(qddc_answering *a) {
    if (!a->asking) return;
    if (a->still > a->longest) a->longest = a->still;
    a->asking = 0;
    a->exact = false;
    a->overdue = a->resting = 0;
    a->crept = a->drifted = 0;
}

PART void rebalance(qddc_answering *a, const answer_rules *r, const qddc_observer *seen) {
    int16_t believed = (int16_t)(RECENT + r->slack);
    int16_t latest = within((int16_t)(seen->slow_load - seen->load), (int16_t)-believed, believed);
    int16_t slack = seen->turn > 0 ? r->slack : (int16_t)-r->slack;
    int16_t usual = (int16_t)(seen->rest - seen->slow_load);
    a->balance = within((int16_t)(usual + latest - slack), -2 * SPAN, 2 * SPAN);
    a->crept = 0;
}

PART void ask(qddc_answering *a, const guard_rules *rules, const qddc_observer *seen, int16_t push,
              bool exact) {
    const answer_rules *r = &rules->answer;
    int16_t driven = (int16_t)(seen->raw - rules->model.safe);
    bool down = (size_of(driven) > r->friction >> 1 ? driven : push) > 0;
    int16_t room = (int16_t)(down ? seen->raw - rules->model.low : rules->model.high - seen->raw);
    if (room < r->friction + r->slack + SPARE) down = !down;
    a->asking = down ? -1 : 1;
    a->exact = exact;
    a->balance = (int16_t)(down ? seen->raw - r->slack : seen->raw + r->slack);
    a->held = a->aim = seen->code;
    a->asked = 0;
    a->crept = 0;
    bool urgent = exact && (down ? driven > 0 && push > r->creep : driven < 0 && push < -r->creep);
    a->nudge = !urgent ? 0 : size_of(push) > r->friction ? r->farthest >> 2 : r->farthest >> 5;
}

PART void doubt(qddc_answering *a, const guard_rules *rules, const qddc_observer *seen) {
    const answer_rules *r = &rules->answer;
    int16_t push = (int16_t)(seen->raw - a->balance);
    int16_t drift = size_of((int16_t)(seen->slow_drive - a->anchor_drive));
    if (a->still) a->crept = most((int16_t)(a->crept + size_of(push) - r->creep), 0);
    a->drifted = most((int16_t)(a->drifted + drift - r->drift), 0);
    bool exact = true;
    if (a->crept > r->doubt) {
    } else if (a->drifted > r->doubt) {
        push = (int16_t)(seen->raw - a->anchor_drive);
        exact = false;
    } else {
        uint16_t longest = (uint16_t)(3 * a->longest);
        if (a->flickers == FLICKERS && a->longest < r->lively) longest += r->patience;
        else if (longest < r->quiet) longest = r->quiet;
        if (a->still <= longest) return;
        push = 0;
    }
    ask(a, rules, seen, push, exact);
}

/* Go on with a question, and return whether it has failed. */
PART bool pressed(qddc_answering *a, const answer_rules *r, const qddc_observer *seen) {
    int16_t push = (int16_t)(a->asking > 0 ? seen->raw - a->balance : a->balance - seen->raw);
    int16_t enough = a->exact ? r->leave >> 1 : r->leave;
    if (a->crept <= enough) a->crept = most((int16_t)(a->crept + push - r->friction), 0);
    else if (push > r->friction) a->overdue++;
    else a->crept = 0, a->overdue = 0;
    if (push < r->friction >> 1 || a->asked > r->patience) {
        uint16_t more = a->exact ? a->nudge >> 1 : a->nudge >> 2;
        uint16_t nudge = (uint16_t)(a->nudge + more + r->nudge);
        a->nudge = nudge < r->farthest ? nudge : r->farthest;
    }
    int32_t aim = a->asking > 0 ? (int32_t)a->held + a->nudge : (int32_t)a->held - a->nudge;
    a->aim = aim < r->first ? r->first : aim > r->last ? r->last : (uint16_t)aim;
    if (++a->asked > LONGEST_QUESTION) answered(a);
    return a->overdue >= r->late + (a->exact ? 0 : SMOOTHING_ROUNDS);
}

PART bool answer_failed(qddc_answering *a, const guard_rules *rules, const qddc_observer *seen) {
    const answer_rules *r = &rules->answer;
    if (long_size_of(seen->levels[2] - a->anchor) > r->band) {
        a->anchor = seen->levels[2];
        a->resting = 0;
        a->drifted = 0;
        if (!a->exact) answered(a);
    }
    if (a->resting < r->patience) {
        a->resting++;
        a->anchor_drive = seen->slow_drive;
    } else if (seen->turn) {
        if (a->flickers < FLICKERS) a->flickers++;
        if (a->still > a->longest) a->longest = a->still;
    }
    if (seen->turn) {
        if (a->exact) answered(a);
        if (!a->asking) rebalance(a, r, seen);
        a->still = 0;
    } else if (a->still < LONGEST) {
        a->still++;
    }
    if (a->asking) return pressed(a, r, seen);
    doubt(a, rules, seen);
    return false;
}

/* Could a load do this? */

enum { SUSTAINED = 2, STIRRING = SPAN / 32, NEARBY = SPAN / 8, FAR_APART = SPAN / 4 };

PART qddc_fault unanswered(const model_rules *model, const qddc_observer *seen) {
    bool idle = size_of((int16_t)(seen->rest - model->safe)) <= NEARBY;
    return idle ? QDDC_NO_ANSWER : QDDC_FROZEN_SENSOR;
}

PART int16_t faded(int16_t peak) { return (int16_t)((peak >> 1) + (peak >> 4)); }

PART qddc_fault load_fault(qddc_loading *l, const guard_rules *rules, const qddc_observer *seen) {
    const load_rules *r = &rules->load;
    const model_rules *model = &rules->model;
    int16_t drive = seen->drives[2], load = size_of(seen->load);
    l->above = most((int16_t)(drive - least(seen->rest, model->safe)), faded(l->above));
    l->below = most((int16_t)(most(seen->rest, model->safe) - drive), faded(l->below));
    if (load <= r->most) {
        l->sustained = 0;
        return QDDC_NO_FAULT;
    }

    bool up = seen->load > 0;
    int16_t along = up ? l->above : l->below, motion = up ? seen->motion : (int16_t)-seen->motion;
    int16_t spare = (int16_t)(up ? drive - model->low : model->high - drive);
    bool echo = load - r->most <= 3 * along, helpless = spare < NEARBY && motion > -STIRRING;
    l->sustained = !echo && (helpless || load > r->gross) ? (uint8_t)(l->sustained + 1) : 0;
    int32_t ahead = seen->speed > 0 ? r->ceiling - seen->levels[2] : seen->levels[2] - r->floor;
    if (l->sustained < SUSTAINED && ahead >> r->horizon >= long_size_of(seen->speed)) {
        return QDDC_NO_FAULT;
    }

    int16_t against = (int16_t)(up ? model->safe - drive : drive - model->safe);
    int16_t room = (int16_t)(up ? model->high - model->safe : model->safe - model->low);
    int16_t acting = (int16_t)(load - against);
    if (acting > room + r->most) return echo ? QDDC_CHANGED_PLANT : QDDC_WILD_SENSOR;
    if (acting > room >> 1 && room > FAR_APART) return QDDC_STUCK_ACTUATOR;
    if (against > FAR_APART && acting > -(against >> 3) - (against >> 4)) return QDDC_DEAD_ACTUATOR;
    return QDDC_CHANGED_PLANT;
}

/* Is the plant still the model's? */

enum { CHANGED = 12, CLEAR = 3, UNCLEAR = 1, RINGING = 4, SWINGS = 8, AT_LIMIT = SPAN / 16 };
enum { LOUD = SPAN / 256, VIOLENT = 3 * SPAN / 64, LARGEST_QUICK = SPAN / 8 };

PART void window_begin(qddc_changing *c, const qddc_observer *seen, int8_t way) {
    c->way = way;
    c->first_load = seen->slow_load;
    c->first_rest = seen->rest;
    c->age = 0;
    c->pushed = c->drives = c->both = c->loads = 0;
}

PART void count_swings(qddc_changing *c, const guard_rules *rules, int16_t drive, bool jumped) {
    const model_rules *model = &rules->model;
    int8_t side = drive > model->high - AT_LIMIT ? 1 : drive < model->low + AT_LIMIT ? -1 : 0;
    if (!side) c->since++;
    if (jumped || c->since > rules->change.window >> 1) {
        c->side = 0;
        c->swings = c->since = 0;
    } else if (side && side != c->side) {
        c->side = side;
        c->swings++;
        c->since = 0;
    }
}

PART void window_add(qddc_changing *c, const change_rules *r, const qddc_observer *seen) {
    int16_t load = within(seen->quick_load, -LARGEST_QUICK, LARGEST_QUICK);
    int16_t drive = within(seen->quick_drive, -LARGEST_QUICK, LARGEST_QUICK);
    if (c->age < (r->window >> 2) + 2) c->pushed = (int16_t)(c->pushed + drive);
    c->drives = (int16_t)(c->drives + size_of(drive));
    c->loads = (int16_t)(c->loads + size_of(load));
    c->both = (int16_t)(drive < 0 ? c->both - load : c->both + load);
    c->age++;
}

/* Whether a sum is more than so many sixteenths of the drives. */
PART bool passes(int16_t sum, int16_t drives, uint8_t sixteenths) {
    return sum >> 4 > (int16_t)(times((uint16_t)drives, (uint16_t)(sixteenths << 8)) >> 16);
}

PART bool is_stronger(const qddc_changing *c, const change_rules *r) {
    int16_t noise = (int16_t)(r->noise * c->age), drives = c->drives, loads = c->loads;
    bool along = c->both > drives >> 3 && loads >> 4 < drives && loads >> 1 > noise + (noise >> 1);
    return along && passes((int16_t)(loads - noise), drives, r->strong);
}

PART void window_judge(qddc_changing *c, const change_rules *r, const qddc_observer *seen) {
    int16_t floor = (int16_t)(r->floor * c->age), drives = c->drives, loads = c->loads;
    bool stronger = is_stronger(c, r);
    bool violent = drives > VIOLENT * c->age && loads > drives >> 1;
    bool rings = violent || (stronger && least(loads >> 1, drives) > floor + LOUD * c->age);
    c->ringing = rings ? (uint8_t)(c->ringing + 1) : 0;
    if (!c->way) return;
    int16_t lasting = (int16_t)((size_of((int16_t)(seen->slow_load - c->first_load)) >> 1) -
                                size_of((int16_t)(seen->rest - c->first_rest)));
    int8_t weight = lasting > loads >> 2 || c->age < r->window >> 1 ? UNCLEAR : CLEAR;
    int16_t taken = (int16_t)-c->both;
    if (stronger) {
        c->score = (int8_t)(c->score > 0 ? c->score + weight : weight);
    } else if (taken > floor && taken < drives - (drives >> 3) - (drives >> 4) &&
               (c->way > 0 ? c->pushed > 0 : c->pushed < 0) && passes(taken, drives, r->weak)) {
        c->score = (int8_t)(c->score < 0 ? c->score - weight : -weight);
    } else if (drives > floor) {
        c->score = 0;
    }
}

/* Add a round to the window, and return whether it was judged instead. */
PART bool window_take(qddc_changing *c, const guard_rules *rules, const qddc_observer *seen,
                      int32_t setpoint) {
    const change_rules *r = &rules->change;
    int8_t way = 0;
    if (setpoint != c->setpoint) {
        int32_t jump = setpoint - c->setpoint;
        way = jump > r->move ? 1 : jump < -r->move ? -1 : 0;
        c->setpoint = setpoint;
    }
    count_swings(c, rules, seen->drives[2], way);
    if (!way && c->age < r->window) {
        window_add(c, r, seen);
        return false;
    }
    bool judged = c->age >= r->window >> 3;
    if (judged) window_judge(c, r, seen);
    window_begin(c, seen, way);
    return judged;
}

PART bool plant_changed(const qddc_changing *c) {
    bool rings = c->ringing >= RINGING || c->swings >= SWINGS;
    return rings || c->score >= CHANGED || c->score <= -CHANGED;
}

/* All of it together. */

enum { WARMING = 6, MUTED = 4 };

/* Its memory is all zero. */
static void watch_begin(qddc_watch *watch, const guard_rules *rules, uint16_t code,
                        const uint16_t *inputs) {
    observer_begin(&watch->seen, &rules->model, code, inputs);
    watch->begun = true;
    watch->warming = (uint8_t)(WARMING + (rules->model.delay >> 1));
    watch->muted = MUTED;
    watch->answering.balance = watch->seen.rest;
    watch->answering.anchor = watch->seen.levels[2];
}

PART bool watch_leapt(const qddc_watch *watch, const guard_rules *rules, uint16_t code) {
    return watch->begun && long_size_of((int32_t)code - watch->seen.code) > rules->load.leap;
}

PART qddc_fault watch_see(qddc_watch *watch, const guard_rules *rules, uint16_t code,
                          const uint16_t *inputs, int32_t setpoint) {
    qddc_observer *seen = &watch->seen;
    if (!observer_take(seen, &rules->model, code, inputs)) return QDDC_NO_FAULT;
    if (seen->newest & 1) {
        bool failed = answer_failed(&watch->answering, rules, seen);
        observer_settle(seen);
        return failed ? unanswered(&rules->model, seen) : QDDC_NO_FAULT;
    }
    seen->earlier_load = seen->load;
    seen->earlier_drive = seen->drives[2];
    if (watch->warming || watch->answering.asking) watch->muted = MUTED;
    else if (watch->muted) watch->muted--;
    if (watch->muted) {
        watch->changing.setpoint = setpoint;
        window_begin(&watch->changing, seen, 0);
    } else if (window_take(&watch->changing, rules, seen, setpoint)) {
        return plant_changed(&watch->changing) ? QDDC_CHANGED_PLANT : QDDC_NO_FAULT;
    }
    if (watch->warming) {
        watch->warming--;
        return QDDC_NO_FAULT;
    }
    qddc_fault fault = load_fault(&watch->loading, rules, seen);
    return fault && watch->answering.still && !seen->turn ? unanswered(&rules->model, seen) : fault;
}
