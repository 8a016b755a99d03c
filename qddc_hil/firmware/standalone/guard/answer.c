/* Does the reading answer the input? */

enum { FLICKERS = 8, LONGEST_QUESTION = 125, SMOOTHING_ROUNDS = 2, SPARE = SPAN / 16 };

PART void answered(qddc_answering *a, const qddc_observer *seen) {
    a->load = seen->slow_load;
    a->balance = (int16_t)(seen->rest - a->load);
    if (!a->exact) a->anchor_load = a->load, a->drifted = 0;
    a->exact = false;
    a->asking = 0;
    a->overdue = 0;
    a->crept = 0;
}

PART void follow_level(qddc_answering *a, const answer_rules *r, const qddc_observer *seen,
                       bool steady) {
    if (is_beyond(seen->levels[2] - a->anchor, r->band)) {
        a->anchor = seen->levels[2];
        a->lived = a->resting < r->patience;
        if (a->lived) a->drifted = 0;
        a->resting = 0;
        if (a->flickers < FLICKERS) a->flickers = 0;
        if (a->asking && !a->exact) answered(a, seen);
    }
    if (a->resting < r->patience) {
        a->resting++;
        if (steady && a->lived) a->anchor_load = seen->slow_load;
    }
}

PART void follow_code(qddc_answering *a, const answer_rules *r, const qddc_observer *seen,
                      bool steady) {
    if (!seen->turn) {
        if (a->still < LONGEST) a->still++;
        return;
    }
    if (a->exact || a->flickers == FLICKERS || a->resting == r->patience) {
        if (a->still > a->longest) a->longest = a->still;
    }
    if (a->flickers < FLICKERS) a->flickers++;
    a->still = 0;
    if (a->exact) answered(a, seen);
    if (steady) a->load = seen->slow_load;
    if (a->asking) return;
    a->balance = (int16_t)(seen->rest - a->load - (seen->turn > 0 ? r->slack : -r->slack));
    a->crept = 0;
}

PART void ask(qddc_answering *a, const guard_rules *rules, const qddc_observer *seen, bool exact,
              bool at_once) {
    const answer_rules *r = &rules->answer;
    int16_t driven = (int16_t)(seen->raw - rules->model.safe);
    int16_t push = (int16_t)(seen->raw - a->balance);
    bool down = (size_of(driven) > r->friction >> 1 ? driven : push) > 0;
    int16_t room = (int16_t)(down ? seen->raw - rules->model.low : rules->model.high - seen->raw);
    if (room < r->friction + r->slack + SPARE) down = !down;
    a->asking = down ? -1 : 1;
    a->exact = exact;
    a->start = seen->raw;
    a->held = a->aim = seen->code;
    a->nudge = exact ? r->nudge : r->shove;
    a->crept = 0;
    a->asked = at_once || size_of(push) > r->hurry ? r->patience : 0;
}

PART void doubt(qddc_answering *a, const guard_rules *rules, const qddc_observer *seen) {
    const answer_rules *r = &rules->answer;
    if (a->still) {
        int16_t push = size_of((int16_t)(seen->raw - a->balance));
        a->crept = most((int16_t)(a->crept + push - r->creep), 0);
    }
    if (a->resting > r->patience >> 1) {
        int16_t drift = size_of((int16_t)(seen->load - a->anchor_load));
        a->drifted = most((int16_t)(a->drifted + drift - r->drift), 0);
    }
    bool exact = a->crept > r->doubt || a->drifted <= r->doubt, at_once = false;
    if (!exact) {
        a->anchor = seen->levels[2];
        a->balance = (int16_t)(seen->rest - a->anchor_load);
    } else if (a->crept <= r->doubt) {
        /* A stop would change nothing, and a wheel at rest is left alone. */
        if (size_of((int16_t)(seen->raw - rules->model.safe)) < r->idle) return;
        bool lively = a->flickers == FLICKERS && a->longest < r->lively;
        at_once = lively && a->still > 3 * a->longest + r->pause;
        if (!at_once && a->still <= r->quiet) return;
    }
    ask(a, rules, seen, exact, at_once);
}

PART void count_excess(qddc_answering *a, const answer_rules *r, int16_t excess) {
    if (a->crept <= (a->exact ? r->stir : r->leave)) {
        a->crept = most((int16_t)(a->crept + excess), 0);
    } else if (excess > 0) {
        a->overdue++;
    } else {
        a->crept = 0;
        a->overdue = 0;
    }
}

/* The code that is a nudge away from the question's first, as far as the rules let it go. */
PART uint16_t nudged(const qddc_answering *a, const answer_rules *r) {
    uint16_t aim = (uint16_t)(a->asking > 0 ? a->held + a->nudge : a->held - a->nudge);
    if (a->asking > 0 && aim < a->held) aim = UINT16_MAX;
    if (a->asking < 0 && aim > a->held) aim = 0;
    return aim < r->first ? r->first : aim > r->last ? r->last : aim;
}

/* Go on with a question, and return whether it has failed. */
PART bool pressed(qddc_answering *a, const answer_rules *r, const qddc_observer *seen) {
    if (along(a->asking, (int16_t)(a->balance - seen->raw)) > r->hurry) {
        if (a->asked < r->patience) a->asked = r->patience;
        if (a->nudge < r->rush) a->nudge = r->rush;
    }
    if (a->asked < r->patience) {
        a->start = seen->raw;
    } else {
        int16_t push = (int16_t)(along(a->asking, (int16_t)(seen->raw - a->start)) - r->slack);
        int16_t friction = a->asked > LONGEST_QUESTION / 2 ? r->friction >> 1 : r->friction;
        count_excess(a, r, (int16_t)(push - friction));
        uint16_t nudge = (uint16_t)(a->nudge + (a->exact ? a->nudge >> 1 : a->nudge >> 2) + 1);
        a->nudge = nudge < r->farthest ? nudge : r->farthest;
    }
    a->aim = nudged(a, r);
    if (++a->asked > LONGEST_QUESTION) answered(a, seen);
    return a->overdue && a->overdue >= (uint8_t)(a->exact ? r->late : r->late + SMOOTHING_ROUNDS);
}

PART bool answer_failed(qddc_answering *a, const guard_rules *rules, const qddc_observer *seen) {
    bool steady = size_of(seen->quick_load) <= rules->answer.steady;
    follow_level(a, &rules->answer, seen, steady);
    follow_code(a, &rules->answer, seen, steady);
    if (a->asking) return pressed(a, &rules->answer, seen);
    doubt(a, rules, seen);
    return false;
}
