// A qddc device on any Arduino board with a serial port. Its channels are in qddc_config.h, and
// its pins in qddc_wiring.h.
//
// Serial carries the protocol, so print nothing to it. If the sketch hangs, the board's watchdog
// starts it again with safe outputs. qddc_watchdog.h has the boards on which it can.

#include <Arduino.h>

#include "qddc_core.h"
#include "qddc_port.h"
#include "qddc_watchdog.h"

// Serial.write waits when its own buffer is full, so lines queue here. The indices wrap by themselves.
static uint8_t queued[256], queue_in, queue_out;

uint32_t qddc_hook_micros(void) { return micros(); }

// A function of its own, by which an emulator knows a tick.
__attribute__((noinline)) void qddc_hook_sample(uint16_t *codes) { read_pins(codes); }

void qddc_hook_actuate(const uint16_t *codes) { write_pins(codes); }

static void disable_driver() { pin_write(ENABLE_PIN, false); }

int qddc_hook_receive(void) {
    int received = Serial.read();
    // Nothing is driven before a host speaks, so until then an upload may as well work.
    if (QDDC_WATCHDOG_SPOILS_UPLOADS && received >= 0) qddc_watchdog_begin(disable_driver);
    return received;
}

void qddc_hook_send(const char *line, size_t size) {
    if (size > (uint8_t)(queue_out - queue_in - 1)) return;
    while (size--) queued[queue_in++] = *line++;
}

static void send_some() {
    if (queue_out == queue_in) return;
    int size = (queue_in > queue_out ? queue_in : (int)sizeof queued) - queue_out;
    queue_out += serial_offer(queued + queue_out, size < 32 ? size : 32);
}

void setup() {
    begin_pins();
    qddc_begin();
    Serial.begin(QDDC_BAUD);
    if (!QDDC_WATCHDOG_SPOILS_UPLOADS) qddc_watchdog_begin(disable_driver);
}

void loop() {
    qddc_watchdog_feed();
    serve_pins(qddc_poll());
    send_some();
}
