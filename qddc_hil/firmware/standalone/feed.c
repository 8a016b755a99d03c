/* Feed-forward, whose twin in Python is controllers/laws/feed.py in qddc-hil. A step reads one memory
 * and writes another, so that it can be worked out again until its sample comes. */

static double between(double value, double low, double high) {
    return value < low ? low : value > high ? high : value;
}

static double between_zero_and(double end, double value) {
    return end < 0 ? between(value, end, 0) : between(value, 0, end);
}

#if QDDC_MEASURED
/* A reading that is no number leaves the last in force. */
static double believed(int i, qddc_value reading, double last) {
    double value = reading * gauges[i][1] + gauges[i][0];
    return fabs(value) <= DBL_MAX ? between(value, believed_ends[i][0], believed_ends[i][1]) : last;
}

static void feel(qddc_feed *feed) {
    for (int j = 0; j < QDDC_SENSORS; j++) {
        double taken = 0;
        for (int i = 0; i < QDDC_MEASURED; i++) taken += takes[j][i] * feed->felt[i];
        feed->taken[j] = (int16_t)floor(between(taken, -MOST_TAKEN, MOST_TAKEN) + 0.5);
    }
}

static void feed_begin(qddc_feed *feed, const qddc_value *measured) {
    for (int i = 0; i < QDDC_MEASURED; i++) {
        feed->felt[i] = feed->measured[i] = believed(i, measured[i], 0);
    }
    feel(feed);
}

static void feed_measure(const qddc_feed *old, qddc_feed *now, const qddc_value *measured,
                         double *changes) {
    for (int i = 0; i < QDDC_MEASURED; i++) {
        now->measured[i] = measured ? believed(i, measured[i], old->measured[i]) : 0;
        now->felt[i] = old->felt[i] + pace[i] * (now->measured[i] - old->felt[i]);
        changes[i] = now->measured[i] - old->measured[i];
    }
    feel(now);
}
#endif

/* Two moves in a row that are alike are a ramp. The guard's own moves are none. */
static double feed_ramp(const qddc_feed *old, qddc_feed *now, int j, double setpoint, bool asked) {
    double move = old->stepped && !asked ? setpoint - old->setpoint[j] : 0, before = old->move[j];
    now->setpoint[j] = setpoint;
    now->move[j] = move;
    double small = fabs(move), large = fabs(before);
    if (small > large) small = large, large = fabs(move);
    if (large > steepest[j]) return 0;
    /* In 32 bits a slow ramp moves by a unit of the last place or two, or by none. */
    if (fabs(move - before) <= 4 * DBL_EPSILON * fabs(setpoint)) return move;
    if ((move < 0) != (before < 0) || large > EVEN * small) return 0;
    return move < 0 ? -small : small;
}

/* Return the sum of taps times lags for each drive. */
static void feed_lags(const qddc_feed *old, qddc_feed *now, const double *signals, double *wanted) {
    for (int k = 0; k < QDDC_SENSORS; k++) wanted[k] = 0;
    for (int s = 0; s < QDDC_SIGNALS; s++) {
        for (int n = 0; n < QDDC_LAGS; n++) {
            double lag = old->lags[s][n] + shares[s][n] * (signals[s] - old->lags[s][n]);
            now->lags[s][n] = lag;
            for (int k = 0; k < QDDC_SENSORS; k++) wanted[k] += taps[k][s * QDDC_LAGS + n] * lag;
        }
    }
}

/* A push that a limit has cut off must not be taken back later, as if it had acted. */
static double feed_push(const qddc_feed *old, qddc_feed *now, int k, double wanted, double drive) {
    double pushed = old->pushed[k], owed = OWED * old->owed[k];
    if (pushed > 0 ? drive >= stops[k][1] : drive <= stops[k][0]) {
        owed += between_zero_and(pushed, pushed - (drive - old->drive[k]));
    }
    double repaid = between_zero_and(owed, -wanted);
    now->drive[k] = drive;
    now->owed[k] = owed - repaid;
    return now->pushed[k] = between(wanted + repaid, -largest_push[k], largest_push[k]);
}

/* Give the law its pushes, if the next sample is a control step. */
static void feed_forward(qddc_controller *controller) {
    qddc_memory *memory = &controller->memory;
    controller->feeding = law_due(memory);
    if (!controller->feeding) return;
    const qddc_feed *old = &controller->feeds[controller->fed];
    qddc_feed *now = &controller->feeds[!controller->fed];
    double signals[QDDC_SIGNALS], wanted[QDDC_SENSORS];
    for (int j = 0; j < QDDC_SENSORS; j++) {
        const uint16_t *code = question(controller, j);
        double setpoint = code ? reading_at(memory, j, *code) : controller->wanted[j];
        signals[j] = feed_ramp(old, now, j, setpoint, code != NULL);
    }
#if QDDC_MEASURED
    feed_measure(old, now, controller->told ? controller->measured : NULL, signals + QDDC_SENSORS);
#endif
    feed_lags(old, now, signals, wanted);
    for (int k = 0; k < QDDC_SENSORS; k++) {
        law_push(memory, k, feed_push(old, now, k, wanted[k], law_drive(memory, k)));
    }
    now->stepped = true;
}

#if QDDC_MEASURED
void qddc_measure(qddc_controller *controller, const qddc_value *measured) {
    memcpy(controller->measured, measured, sizeof controller->measured);
    if (controller->told) return;
    feed_begin(&controller->feeds[controller->fed], measured);
    controller->told = true;
    controller->ready = false;
}
#endif
