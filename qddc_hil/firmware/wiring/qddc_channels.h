// Each kind of channel, as codes. qddc_wiring.h says which of them this rig has.
//
// The port supplies pin_read, pin_write, pin_level (10 bits), pin_duty (0 to 255), pin_duty_begin
// and pin_watch, and the macros that say what a pin can do.

#pragma once

#include <Arduino.h>

// The two lines of an encoder.
template <uint8_t A, uint8_t B>
class QddcQuadrature {
  public:
    void begin(void (*on_edge)()) {
        pinMode(A, INPUT_PULLUP);
        pinMode(B, INPUT_PULLUP);
        delay(1);  // the pull-ups charge the cable
        phase = read();
        pin_watch(A, on_edge);
        pin_watch(B, on_edge);
    }

  protected:
    // 1 is a count forward, and 3 one back. At 2 both lines changed: two counts, either way.
    inline __attribute__((always_inline)) uint8_t advance() {
        uint8_t now = read(), step = (now - phase) & 3;
        phase = now;
        return step;
    }

  private:
    // From 0 to 3 as A leads B.
    static inline __attribute__((always_inline)) uint8_t read() {
        return (pin_read(A) ? 1 : 0) ^ (pin_read(B) ? 3 : 0);
    }
    uint8_t phase;
};

// Counts all four edges of each line, from zero at boot. Its code saturates and comes back.
template <uint8_t A, uint8_t B, uint8_t SHIFT, uint8_t MISSED>
class QddcEncoder : public QddcQuadrature<A, B> {
  public:
    // Runs in the interrupt.
    inline __attribute__((always_inline)) void count() {
        uint8_t step = this->advance();
        if (step == 2) {
            if (doubt <= MISSED) doubt += 2;
        } else if (step) {
            uint32_t next = step == 1 ? counts + 1 : counts - 1;
            counts = next;
            if ((uint8_t)(next >> 24) == 0x80) doubt = 255;  // the counter itself would wrap
        }
    }

    uint16_t code() {
        noInterrupts();
        int32_t now = (int32_t)counts;
        interrupts();
        if (doubt > MISSED) return 0;  // the zero is lost, so read as saturated until a reset
        now >>= SHIFT;
        return now < -32768L ? 0 : now > 32767L ? 65535U : (uint16_t)(now + 32768L);
    }

  private:
    volatile uint32_t counts;
    volatile uint8_t doubt;
};

// Counts the same edges over a window, which reaches back to the reading before. The counter and
// the clock may both wrap, since only their differences are used.
template <uint8_t A, uint8_t B, uint8_t MISSED, uint32_t SHORTEST_US, uint32_t IDLE_US>
class QddcSpeed : public QddcQuadrature<A, B> {
  public:
    void begin(void (*on_edge)()) {
        QddcQuadrature<A, B>::begin(on_edge);
        move_window();
    }

    // Runs in the interrupt.
    inline __attribute__((always_inline)) void count() {
        uint8_t step = this->advance();
        if (step == 2) {
            if (doubt <= MISSED) doubt = doubt + 2;
        } else if (step) {
            counts = step == 1 ? counts + 1 : counts - 1;
        }
    }

    // The window's own length divides, so a late tick or a pause does not read as more speed.
    float counts_per_us() {
        move_window();
        if (window_doubt > MISSED) return NAN;
        return (float)(int32_t)(last.counts - first.counts) / (float)(last.time - first.time);
    }

    // While nothing reads it, the window moves on by itself, so that the next reading is fresh.
    void serve() {
        if ((uint32_t)(micros() - last.time) > IDLE_US) move_window();
    }

  private:
    struct Mark {
        uint32_t counts, time;
    };

    // End the window now. It starts where it ended before, unless that would make it too short.
    void move_window() {
        noInterrupts();
        Mark now = {counts, (uint32_t)micros()};
        uint8_t missed = doubt;
        doubt = 0;
        interrupts();
        if (now.time - last.time >= SHORTEST_US) {
            first = last;
            window_doubt = 0;
        }
        if (window_doubt <= MISSED) window_doubt += missed;
        last = now;
    }
    volatile uint32_t counts;
    volatile uint8_t doubt;
    Mark first, last;
    uint16_t window_doubt;
};

// The code of a hook's value, or of a speed. One that is not a number reads as saturated.
static inline uint16_t scaled(float value, float low, float per_unit, uint16_t top) {
    float code = (value - low) * per_unit;
    return code >= top ? top : code > 0 ? (uint16_t)code : 0;
}

template <uint8_t PIN>
struct QddcPwm {
    void begin() { pin_duty_begin(PIN); }
    void write(uint16_t code) { pin_duty(PIN, code); }
};

// Each kind of H-bridge has no drive at the code ZERO. GAIN is the duty per code, times 2^16.
template <uint16_t ZERO, uint32_t GAIN>
static inline uint8_t bridge_duty(uint16_t code) {
    uint16_t size = code > ZERO ? code - ZERO : ZERO - code;
    return (size * GAIN + 0x8000) >> 16;
}

// Both pins are low at zero. So the motor rests even if the chip is really one with IN1 and IN2.
template <uint8_t PWM_PIN, uint8_t PHASE_PIN, uint16_t ZERO, uint32_t GAIN>
struct QddcPhaseEnable {
    void begin() {
        pin_duty_begin(PWM_PIN);
        pinMode(PHASE_PIN, OUTPUT);
    }
    void write(uint16_t code) {
        pin_duty(PWM_PIN, bridge_duty<ZERO, GAIN>(code));
        pin_write(PHASE_PIN, code > ZERO);
    }
};

// At zero IN1 and IN2 are equal, so the motor rests even if a jumper holds the enable high. Both
// high brakes, where both low would coast. But they cannot rise at the same instant, so they stay
// low from boot until the first drive.
template <uint8_t PWM_PIN, uint8_t IN1_PIN, uint8_t IN2_PIN, uint16_t ZERO, uint32_t GAIN>
class QddcEnableIn1In2 {
  public:
    void begin() {
        pin_duty_begin(PWM_PIN);
        pinMode(IN1_PIN, OUTPUT);
        pinMode(IN2_PIN, OUTPUT);
    }
    void write(uint16_t code) {
        driven |= code != ZERO;
        pin_duty(PWM_PIN, bridge_duty<ZERO, GAIN>(code));
        pin_write(IN1_PIN, driven && code + 1UL > ZERO);
        pin_write(IN2_PIN, driven && code <= ZERO);
    }

  private:
    bool driven;
};

// One input is high, and the other is low for the duty. Between pulses both are high, which brakes
// on every such chip: this is slow decay, in which the mean voltage follows the duty. With both low
// a DRV8833 would coast, far from linearly. They are low only from boot until the first drive.
template <uint8_t IN1_PIN, uint8_t IN2_PIN, uint16_t ZERO, uint32_t GAIN>
class QddcIn1In2 {
  public:
    void begin() {
        pin_duty_begin(IN1_PIN);
        pin_duty_begin(IN2_PIN);
    }
    void write(uint16_t code) {
        driven |= code != ZERO;
        uint8_t held = driven ? 255 : 0, pulsed = held - bridge_duty<ZERO, GAIN>(code);
        // The held input rises first, so that a reversal passes through braking.
        if (code > ZERO) {
            pin_duty(IN1_PIN, held);
            pin_duty(IN2_PIN, pulsed);
        } else {
            pin_duty(IN2_PIN, held);
            pin_duty(IN1_PIN, pulsed);
        }
    }

  private:
    bool driven;
};

// On for code/TOP of each window, which a tick begins. `serve` returns how long it may wait.
template <uint8_t PIN, bool ON, uint16_t TOP, uint32_t WINDOW_US>
class QddcRelay {
  public:
    void begin() { pinMode(PIN, OUTPUT); }
    void write(uint16_t code) {
        pin_write(PIN, code ? ON : !ON);
        began = micros();
        held = code;
    }
    uint32_t serve(uint32_t rest) {
        uint32_t passed = micros() - began, length = held * (WINDOW_US / TOP);
        // With no run open there is no tick, so a safe duty begins its own windows.
        if (passed > WINDOW_US + GRACE_US) return write(held), 0;
        if (held == TOP) return rest;
        if (passed < length) return length - passed < rest ? length - passed : rest;
        pin_write(PIN, !ON);
        return rest;
    }

  private:
    static const uint32_t GRACE_US = 5000;
    uint32_t began;
    uint16_t held;
};

// A pulse just after each tick, and every 20 ms from then on. Its times are in 1/256 µs.
template <uint8_t PIN, int32_t FIRST, int32_t PER_CODE>
class QddcServo {
  public:
    void begin() { pinMode(PIN, OUTPUT); }
    void write(uint16_t code) {
        width = (FIRST + PER_CODE * code + 128) >> 8;
        fresh = true;
    }
    // The pulse holds up everything else, so it waits for a rest that is long enough.
    uint32_t serve(uint32_t rest) {
        if (rest < width + 100U || micros() - began < (fresh ? 10000U : 20000U)) return rest;
        fresh = false;
        began = micros();
        pin_write(PIN, true);
        while (micros() - began < width - 2U) continue;  // the last pass overshoots by about 2 µs
        pin_write(PIN, false);
        return 0;
    }

  private:
    uint32_t began;
    uint16_t width;
    bool fresh;
};
