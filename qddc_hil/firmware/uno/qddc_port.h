// The Uno's pins by their registers, for the channels of qddc_wiring.h.

#pragma once

#include "qddc_pins.h"

#define QDDC_IS_FREE(pin) ((pin) >= 2 && (pin) <= A5)
#define QDDC_READS_VOLTS(pin) ((pin) >= A0 && (pin) <= A5)
#define QDDC_INTERRUPTS(pin) QDDC_IS_FREE(pin)
#define QDDC_GIVES_PWM(pin) ((pin) == 9 || (pin) == 10)
#define QDDC_COUNTS(edges) true  // the export has checked that
#define QDDC_IN_RAM
// With a constant pin, each of these is an instruction or two.
#define QDDC_INLINE static inline __attribute__((always_inline))

QDDC_INLINE uint8_t pin_mask(uint8_t pin) { return 1 << (pin < 8 ? pin : pin < A0 ? pin - 8 : pin - A0); }

QDDC_INLINE bool pin_read(uint8_t pin) { return (pin < 8 ? PIND : pin < A0 ? PINB : PINC) & pin_mask(pin); }

QDDC_INLINE void pin_write(uint8_t pin, bool high) {
    volatile uint8_t &port = pin < 8 ? PORTD : pin < A0 ? PORTB : PORTC;
    if (high) port |= pin_mask(pin);
    else port &= ~pin_mask(pin);
}

QDDC_INLINE uint16_t pin_level(uint8_t pin) { return convert(pin - A0); }

QDDC_INLINE void pin_duty(uint8_t pin, uint8_t duty) {
    (pin == 9 ? OCR1A : OCR1B) = duty;
    TCCR1A |= pin == 9 ? _BV(COM1A1) : _BV(COM1B1);
}

static inline void pin_duty_begin(uint8_t pin) { pinMode(pin, OUTPUT); }

// Any pin can interrupt on a change. All of them lead to count_edges.
static inline void pin_watch(uint8_t pin, void (*)()) {
    *digitalPinToPCMSK(pin) |= _BV(digitalPinToPCMSKbit(pin));
    PCICR |= _BV(digitalPinToPCICRbit(pin));
}

#include "qddc_wiring.h"

#if QDDC_ENCODERS
ISR(PCINT0_vect) { count_edges(); }
ISR(PCINT1_vect, ISR_ALIASOF(PCINT0_vect));
ISR(PCINT2_vect, ISR_ALIASOF(PCINT0_vect));
#endif

// Start the outputs at their safe codes. From now on, keep calling qddc_watchdog_feed().
static void begin_pins() {
    // Timer 1 in 8-bit phase-correct mode, at 31 kHz. That is too fast for a BTS7960, an L298N or an
    // MD10C, so their kinds of bridge get 3.9 kHz.
    TCCR1A = _BV(WGM10);
#ifdef QDDC_SLOW_PWM
    TCCR1B = _BV(CS11);
#else
    TCCR1B = _BV(CS10);
#endif
    write_pins(SAFE);
    delayMicroseconds(300);  // the duty takes effect with the next period
    begin_outputs();
#ifndef QDDC_BOOTS_DISABLED
    pin_write(ENABLE_PIN, true);
#endif
    pinMode(ENABLE_PIN, OUTPUT);
    begin_adc();
    begin_sensors();
    qddc_watchdog_begin();
}
