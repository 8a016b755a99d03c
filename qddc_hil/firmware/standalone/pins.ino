// The controller of qddc_controller.h on an Arduino Uno, with no host. Its pins are in qddc_pins.h.
//
$about
#include <Arduino.h>

${first}#include "qddc_controller.h"
#include "qddc_pins.h"

static qddc_controller controller;
static uint32_t due;

$functions
void setup() {
    begin_pins();
$start}

void loop() {
$aim    while ((int32_t)(micros() - due) < 0) qddc_watchdog_feed();
    uint16_t readings[$sensors], outputs[QDDC_INPUTS];
    read_pins(readings);
    $control
    // Wait, so that the outputs change at the same instant in every step.
    while (micros() - due < QDDC_LATENCY_US - QDDC_JITTER_US) continue;
    write_pins(outputs);
    if (micros() - due > QDDC_LATENCY_US || $failed) stop();
    due += QDDC_STEP_US;
}
