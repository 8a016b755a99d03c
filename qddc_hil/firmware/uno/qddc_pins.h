// The Uno's pins, unless there is a qddc_wiring.h:
//
//   A0, A1, ...  the sensors, 0 to 5 V
//   9, 10        the inputs, as PWM with duty code / (2^bits - 1)
//   8            high while those are valid. Wire it to the driver's enable, with a pull-down:
//                during a reset every pin floats, which a bipolar driver may read as full reverse.

#pragma once

#if !defined(__AVR_ATmega328P__) || F_CPU != 16000000L
#error "This sketch is for an ATmega328P at 16 MHz. For any other board, export --firmware portable."
#endif

#include <Arduino.h>

#include "qddc_config.h"
#include "qddc_watchdog.h"

static constexpr uint16_t SAFE[] = {QDDC_SAFE_CODES};

static uint16_t convert(uint8_t channel) {
    ADMUX = _BV(REFS0) | channel;
    ADCSRA |= _BV(ADSC);
    loop_until_bit_is_clear(ADCSRA, ADSC);
    return ADC;
}

// 250 kHz, twice the usual ADC clock. The first conversion is slow, so spend it here.
static void begin_adc() {
    ADCSRA = _BV(ADEN) | _BV(ADPS2) | _BV(ADPS1);
    convert(7);
}

#ifndef QDDC_WIRED
static constexpr uint8_t SENSOR_BITS[] = {QDDC_SENSOR_BITS}, INPUT_BITS[] = {QDDC_INPUT_BITS};
static constexpr uint16_t PWM_TOP = (1UL << INPUT_BITS[0]) - 1;
static_assert(QDDC_SENSORS <= 6 && QDDC_INPUTS <= 2, "the Uno has 6 sensors and 2 inputs");
static_assert(INPUT_BITS[0] == INPUT_BITS[QDDC_INPUTS - 1], "both inputs share one timer");
static_assert(SAFE[0] <= PWM_TOP && SAFE[QDDC_INPUTS - 1] <= PWM_TOP, "a safe code is too large");

static void read_pins(uint16_t *codes) {
    for (uint8_t j = 0; j < QDDC_SENSORS; j++) codes[j] = convert(j) >> (10 - SENSOR_BITS[j]);
}

static void write_pins(const uint16_t *codes) {
    OCR1A = codes[0];
    if (QDDC_INPUTS > 1) OCR1B = codes[QDDC_INPUTS - 1];
}

// Start the outputs at their safe codes. From now on, keep calling qddc_watchdog_feed().
static void begin_pins() {
    // Timer 1 in phase-correct mode up to ICR1. It is loaded while stopped in normal mode, where
    // the compare registers are not buffered, so the first pulse is already the safe one.
    TCCR1B = 0;
    TCCR1A = 0;
    TCNT1 = 0;
    write_pins(SAFE);
    TCCR1A = _BV(WGM11) | _BV(COM1A1) | (QDDC_INPUTS > 1 ? _BV(COM1B1) : 0);
    TCCR1B = _BV(WGM13);
    ICR1 = PWM_TOP;
    write_pins(SAFE);  // and the buffers
    TCCR1B |= _BV(CS10);
    DDRB |= _BV(PB1) | (QDDC_INPUTS > 1 ? _BV(PB2) : 0);
    delayMicroseconds(PWM_TOP / 8 + 1);  // one whole period of it
    PORTB |= _BV(PB0);
    DDRB |= _BV(PB0);
    begin_adc();
    qddc_watchdog_begin();
}

static inline uint32_t serve_pins(uint32_t rest) { return rest; }
#endif
