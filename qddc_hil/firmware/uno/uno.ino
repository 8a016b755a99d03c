// A qddc device on an Arduino Uno, over its USB serial port. Its channels are in qddc_config.h,
// and its pins in qddc_wiring.h or, if there is none, in qddc_pins.h.
//
// Do not use Serial here: the sketch drives the port itself, so that a tick never waits for it.

#include <Arduino.h>
#include <avr/sleep.h>

// So that a use of it fails with a reason, and not in the linker.
#define Serial Serial_carries_the_qddc_protocol_so_do_not_use_it

#include "qddc_core.h"
#ifdef QDDC_WIRED
#include "qddc_port.h"
#else
#include "qddc_pins.h"
#endif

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

uint32_t qddc_hook_micros(void) { return micros(); }

// A function of its own, by which an emulator knows a tick.
__attribute__((noinline)) void qddc_hook_sample(uint16_t *codes) { read_pins(codes); }

void qddc_hook_actuate(const uint16_t *codes) { write_pins(codes); }

int qddc_hook_receive(void) { return received.used() ? received.take() : -1; }

void qddc_hook_send(const char *line, size_t size) {
    if (size > sending.room()) return;
    while (size--) sending.put(*line++);
    UCSR0B |= _BV(UDRIE0);
}

void setup() {
    begin_pins();
    qddc_begin();

    UCSR0A = _BV(U2X0);
    UBRR0 = (F_CPU / 4 / QDDC_BAUD - 1) / 2;
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);

    set_sleep_mode(SLEEP_MODE_IDLE);
}

void loop() {
    qddc_watchdog_feed();
    if (serve_pins(qddc_poll()) > NAP_US) sleep_mode();
}
