// The setpoint: the scenario's profile, on a clock that counts samples, or else one that was typed.
//
// The clock stops at each hold by the rule of a run on a host, in qddc's profile_clock.py.

#pragma once

#include "qddc_board.h"
#include "qddc_lines.h"

// What must outlive a reset.
struct QddcPlace {
    uint32_t sample;
    bool typed;       // `setpoint` has replaced the profile
    bool fell_short;  // a soak was given up
    float setpoint[QDDC_SENSORS];
};

class QddcProfile {
  public:
    QddcPlace place;
    double setpoint[QDDC_SENSORS];

    // Go on from `place`. A hold right there is waited for again.
    void begin() {
        for (hold = 0; from_flash(&HOLDS[hold].sample) < place.sample;) hold++;
        for (uint8_t j = 0; j < QDDC_SENSORS; j++) leg[j] = from_flash(&FIRST_LEGS[j]);
        waiting = rewound = false;
        aim();
        mark();
    }

    void rewind() {
        place = QddcPlace();
        begin();
        rewound = true;
    }

    void replace(const double *typed) {
        place.typed = true;
        for (uint8_t j = 0; j < QDDC_SENSORS; j++) setpoint[j] = place.setpoint[j] = typed[j];
    }

    // A profile ends with safe outputs. A schedule keeps its last setpoint.
    bool finished() const { return QDDC_RAMPS && !place.typed && place.sample == QDDC_END; }

    // After a pause, a profile goes on only if the rig is still near where it left off.
    bool can_go_on(const uint16_t *codes) const {
        if (finished()) return false;
        if (place.typed || !place.sample) return true;
        for (uint8_t j = 0; j < QDDC_SENSORS; j++) {
            if (fabs(value_of(j, codes[j]) - setpoint[j]) > from_flash(&NEAR[j])) return false;
        }
        return true;
    }

    // Take a tick's readings, and set the next setpoint. Return whether `place` should be stored.
    bool advance(const uint16_t *codes, QddcLines &lines) {
        if (rewound) return rewound = false;  // this tick still had the setpoint from before
        if (place.typed || place.sample == QDDC_END) return false;
        for (; from_flash(&HOLDS[hold].sample) <= place.sample; hold++, waiting = false) {
            if (waits(from_flash(&HOLDS[hold]), codes, lines)) return false;
        }
        place.sample++;
        bool worth_keeping = aim() || place.sample - marked_sample >= QDDC_KEEP_EVERY;
        worth_keeping |= place.sample == QDDC_END;
        for (uint8_t j = 0; j < QDDC_SENSORS; j++) {
            worth_keeping |= fabs(setpoint[j] - marked[j]) > from_flash(&NEAR[j]) * 0.25f;
        }
        if (worth_keeping) mark();
        return worth_keeping;
    }

  private:
    // Return whether a new leg has begun. A value is never a sum of moves, whose errors would add.
    bool aim() {
        bool turned = false;
        for (uint8_t j = 0; j < QDDC_SENSORS; j++) {
            uint16_t end = from_flash(&FIRST_LEGS[j + 1]);
            while (leg[j] + 1U < end && from_flash(&LEGS[leg[j] + 1].sample) <= place.sample) {
                leg[j]++, turned = true;
            }
            QddcLeg now = from_flash(&LEGS[leg[j]]);
            setpoint[j] =
                place.typed ? place.setpoint[j] : now.value + now.slope * (place.sample - now.sample);
        }
        return turned;
    }

    void mark() {
        marked_sample = place.sample;
        for (uint8_t j = 0; j < QDDC_SENSORS; j++) marked[j] = setpoint[j];
    }

    bool waits(const QddcHold &at, const uint16_t *codes, QddcLines &lines) {
        float distance = fabs(value_of(at.output, codes[at.output]) - at.target);
        if (distance <= at.tolerance) {
            if (waiting) lines.tell(SAY_REACHED, at.output);
            return false;
        }
        if (!waiting) lines.tell(at.soak ? SAY_WAITS_FOR_SOAK : SAY_WAITS_FOR_START, at.output);
        if (!waiting || distance <= nearest - QDDC_GAIN * at.tolerance) {
            waiting = true, nearest = distance, no_nearer = 0;
        } else if (++no_nearer >= QDDC_PATIENCE) {
            lines.tell(SAY_UNREACHED, at.output);
            place.fell_short |= at.soak;
            return false;
        }
        return true;
    }

    uint16_t leg[QDDC_SENSORS], hold;
    bool waiting, rewound;
    float nearest;
    uint32_t no_nearer;  // ticks since then
    uint32_t marked_sample;  // where `place` was last stored
    float marked[QDDC_SENSORS];
};
