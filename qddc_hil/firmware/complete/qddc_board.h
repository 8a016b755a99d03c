// The port, the law and the scenario's tables, and what differs from board to board.

#pragma once

#include <Arduino.h>
#include <math.h>
#include <string.h>

// The driver's enable stays low until the law runs.
#define QDDC_BOOTS_DISABLED
#include "qddc_port.h"
#include "qddc_watchdog.h"

// The port counts every sensor, and the law only those that have a setpoint. These come first.
static const uint8_t QDDC_READINGS = QDDC_SENSORS;
#undef QDDC_SENSORS
#include "qddc_controller.h"

static const uint16_t SAFE_OUTPUTS[QDDC_INPUTS] = {QDDC_SAFE_CODES};

// No chore is begun with less time than this before a tick or a relay's edge.
static const uint32_t CHORE_US = QDDC_FRAME_US / 2;
// This near a tick, nothing else is done.
static const int32_t SPIN_US = 100;
// An AVR's timer 0 wakes it this often, so a longer rest may be slept through.
static const uint32_t NAP_US = 1200;

#ifdef ARDUINO_ARCH_AVR
#include <avr/sleep.h>
#define QDDC_FLASH PROGMEM
#define copy_from_flash memcpy_P
static inline void nap() {
    set_sleep_mode(SLEEP_MODE_IDLE);
    sleep_mode();
}
#else
#define QDDC_FLASH
#define copy_from_flash memcpy
static inline void nap() {}
#endif

template <typename T>
static inline T from_flash(const T *place) {
    T value;
    copy_from_flash(&value, place, sizeof value);
    return value;
}

// A column of the printed lines. A code stands for zero + step * code.
struct QddcColumn {
    float zero, step;
    float shift;  // what makes a whole number of its digits
    uint8_t decimals;
};

// From `sample` on, an output's setpoint is `value`, and moves by `slope` in each sample.
struct QddcLeg {
    uint32_t sample;
    double value, slope;
};

// The profile's clock stops at `sample`, until `output` is within `tolerance` of `target`.
struct QddcHold {
    uint32_t sample;
    float target, tolerance;
    uint8_t output;
    bool soak;
};

#include "qddc_rig.h"

static float value_of(uint8_t column, float code) {
    return from_flash(&COLUMNS[column].zero) + from_flash(&COLUMNS[column].step) * code;
}

// A function of its own, by which an emulator knows a tick.
extern "C" __attribute__((noinline)) void qddc_hook_sample(uint16_t *codes) { read_pins(codes); }

#ifdef QDDC_UNO_PORT  // the portable port has its own
static int serial_offer(uint8_t *bytes, int size) {
    int room = Serial.availableForWrite();
    return Serial.write(bytes, size < room ? size : room);
}
#endif

static void begin_board(void (*on_hang)()) {
    begin_pins();
    Serial.begin(QDDC_BAUD);
    // Where a watchdog spoils an upload, it waits for the first start.
    if (!QDDC_WATCHDOG_SPOILS_UPLOADS) qddc_watchdog_begin(on_hang);
    qddc_watchdog::switch_off = on_hang;  // the Uno's port has begun its watchdog already
}

// Which of the last 100 ticks were late.
struct QddcLateness {
    uint8_t bits[13], at, count;

    uint8_t add(bool late) {
        uint8_t &byte = bits[at / 8], mask = 1 << at % 8;
        if (byte & mask) count--;
        if (late) count++;
        byte = late ? byte | mask : byte & ~mask;
        if (++at == 100) at = 0;
        return count;
    }
};
