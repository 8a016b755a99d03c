// A qddc device on an Arduino Uno, over its USB serial port. Its channels are in qddc_config.h.
//
//   A0, A1, ...  the sensors, 0 to 5 V
//   9, 10        the inputs, as PWM with duty code / (2^bits - 1)
//   8            high while those are valid. Wire it to the driver's enable, with a pull-down:
//                during a reset every pin floats, which a bipolar driver may read as full reverse.
//
// Do not use Serial here: the sketch drives the port itself, so that a tick never waits for it.

#include <Arduino.h>
#include <avr/sleep.h>
#include <avr/wdt.h>

#include "qddc_core.h"

static constexpr uint8_t SENSOR_BITS[] = {QDDC_SENSOR_BITS}, INPUT_BITS[] = {QDDC_INPUT_BITS};
static constexpr uint16_t SAFE[] = {QDDC_SAFE_CODES};
static constexpr uint16_t PWM_TOP = (1UL << INPUT_BITS[0]) - 1;
static_assert(QDDC_SENSORS <= 6 && QDDC_INPUTS <= 2, "the Uno has 6 sensors and 2 inputs");
static_assert(INPUT_BITS[0] == INPUT_BITS[QDDC_INPUTS - 1], "both inputs share one timer");
static_assert(SAFE[0] <= PWM_TOP && SAFE[QDDC_INPUTS - 1] <= PWM_TOP, "a safe code is too large");

// Timer 0 wakes the chip this often, so a longer rest may be slept through.
static const uint32_t NAP_US = 1100;

// One side moves `in` and the other `out`, each a single byte, so neither needs a lock.
struct Ring {
    static const uint8_t SIZE = 128;
    volatile uint8_t bytes[SIZE], in, out;
    uint8_t used() const { return in - out; }
    uint8_t room() const { return SIZE - used(); }
    void put(uint8_t byte) { bytes[in % SIZE] = byte, in++; }
    uint8_t take() {
        uint8_t byte = bytes[out % SIZE];
        return out++, byte;
    }
};
static Ring received, sending;

ISR(USART_RX_vect) {
    uint8_t byte = UDR0;
    if (received.room()) received.put(byte);  // a line with a byte missing fails its CRC
}

ISR(USART_UDRE_vect) {
    if (sending.used()) UDR0 = sending.take();
    else UCSR0B &= ~_BV(UDRIE0);
}

// The watchdog stays on after it has reset the chip, so stop it before the start-up code runs.
void stop_watchdog() __attribute__((naked, used, section(".init3")));
void stop_watchdog() {
    MCUSR = 0;
    wdt_disable();
}

static uint16_t convert(uint8_t channel) {
    ADMUX = _BV(REFS0) | channel;
    ADCSRA |= _BV(ADSC);
    loop_until_bit_is_clear(ADCSRA, ADSC);
    return ADC;
}

uint32_t qddc_hook_micros(void) { return micros(); }

void qddc_hook_sample(uint16_t *codes) {
    for (uint8_t j = 0; j < QDDC_SENSORS; j++) codes[j] = convert(j) >> (10 - SENSOR_BITS[j]);
}

void qddc_hook_actuate(const uint16_t *codes) {
    OCR1A = codes[0];
    if (QDDC_INPUTS > 1) OCR1B = codes[QDDC_INPUTS - 1];
}

int qddc_hook_receive(void) { return received.used() ? received.take() : -1; }

void qddc_hook_send(const char *line, size_t size) {
    if (size > sending.room()) return;
    while (size--) sending.put(*line++);
    UCSR0B |= _BV(UDRIE0);
}

void setup() {
    // Timer 1 in phase-correct mode up to ICR1. It is loaded while stopped in normal mode, where
    // the compare registers are not buffered, so the first pulse is already the safe one.
    TCCR1B = 0;
    TCCR1A = 0;
    TCNT1 = 0;
    qddc_begin();
    TCCR1A = _BV(WGM11) | _BV(COM1A1) | (QDDC_INPUTS > 1 ? _BV(COM1B1) : 0);
    TCCR1B = _BV(WGM13);
    ICR1 = PWM_TOP;
    qddc_hook_actuate(SAFE);
    TCCR1B |= _BV(CS10);
    DDRB |= _BV(PB1) | (QDDC_INPUTS > 1 ? _BV(PB2) : 0);
    delayMicroseconds(PWM_TOP / 8 + 1);  // one whole period of it
    PORTB |= _BV(PB0);
    DDRB |= _BV(PB0);

    // 250 kHz, twice the usual ADC clock. The first conversion is slow, so spend it here.
    ADCSRA = _BV(ADEN) | _BV(ADPS2) | _BV(ADPS1);
    convert(7);

    UCSR0A = _BV(U2X0);
    UBRR0 = (F_CPU / 4 / QDDC_BAUD - 1) / 2;
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);

    set_sleep_mode(SLEEP_MODE_IDLE);
    wdt_enable(WDTO_60MS);
}

void loop() {
    wdt_reset();
    if (qddc_poll() > NAP_US) sleep_mode();
}
