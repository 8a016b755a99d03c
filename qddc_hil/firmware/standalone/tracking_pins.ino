// The controller of qddc_controller.h on an Arduino Uno, with no host. Its pins are in qddc_pins.h.
//
// On a fault that the guard finds, a reading beyond its range or a late step, the outputs go safe
// and the driver's enable goes low. The LED then blinks the number of the qddc_fault, or stays lit
// after a late step. A reset starts the law again, and so does a computer that opens the USB port.

#include <Arduino.h>

#include "qddc_controller.h"
#include "qddc_pins.h"

static qddc_controller controller;
static uint32_t due;

// Put your own setpoint here, in your units. It is asked for once per sample, and must not wait.
static void choose_setpoint(double *setpoint) {
    for (int j = 0; j < QDDC_SENSORS; j++) setpoint[j] = qddc_middle[j];
}

static void stop() {
    write_pins(SAFE);
    PORTB &= ~_BV(PB0);
    pinMode(LED_BUILTIN, OUTPUT);
    for (;;) {
        uint8_t beat = millis() / 250 % 20;  // five seconds of them
        digitalWrite(LED_BUILTIN, !controller.fault || (beat < 2 * controller.fault && beat % 2));
        qddc_watchdog_feed();
    }
}

void setup() {
    begin_pins();
    uint16_t readings[QDDC_SENSORS];
    due = micros() + QDDC_STEP_US;
    read_pins(readings);
    if (!qddc_start(&controller, readings, SAFE)) stop();
}

void loop() {
    double setpoint[QDDC_SENSORS];
    choose_setpoint(setpoint);
    qddc_aim(&controller, setpoint);
    while ((int32_t)(micros() - due) < 0) qddc_watchdog_feed();
    uint16_t readings[QDDC_SENSORS], outputs[QDDC_INPUTS];
    read_pins(readings);
    if (!qddc_control(&controller, readings, NULL, outputs)) stop();
    // Wait, so that the outputs change at the same instant in every step.
    while (micros() - due < QDDC_LATENCY_US - QDDC_JITTER_US) continue;
    write_pins(outputs);
    if (micros() - due > QDDC_LATENCY_US || !qddc_check(&controller)) stop();
    due += QDDC_STEP_US;
}
