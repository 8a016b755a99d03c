// The controller of qddc_controller.h on an Arduino Uno, with no host. Its pins are in qddc_pins.h.
//
// On a broken bound, a reading beyond its range or a late step, the outputs go safe and the LED
// lights. Any reset starts the controller again, and opening the USB port resets an Uno: the serial
// monitor does so, and so may a computer that boots or wakes. Cut the actuator's power first.

#include <Arduino.h>

#include "qddc_controller.h"
#include "qddc_pins.h"

static qddc_controller controller;
static uint32_t due;

static void stop() {
    write_pins(SAFE);
    pinMode(LED_BUILTIN, OUTPUT);
    digitalWrite(LED_BUILTIN, HIGH);
    for (;;) qddc_watchdog_feed();
}

void setup() {
    begin_pins();
    qddc_reset(&controller);
    due = micros() + 1000;
}

void loop() {
    while ((int32_t)(micros() - due) < 0) qddc_watchdog_feed();
    uint16_t readings[QDDC_SENSORS], outputs[QDDC_INPUTS];
    read_pins(readings);
    qddc_control(&controller, readings, outputs);
    // Wait, so that the outputs change at the same instant in every step.
    while (micros() - due < QDDC_LATENCY_US - QDDC_JITTER_US) continue;
    write_pins(outputs);
    if (micros() - due > QDDC_LATENCY_US || qddc_check(&controller) >= QDDC_BEYOND) stop();
    due += QDDC_STEP_US;
}
