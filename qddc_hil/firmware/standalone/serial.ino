// The controller of qddc_controller.h on any Arduino, with its signals on the serial port.
//
$about
#include <Arduino.h>

// Raise this, up to 2000, if reading your sensors takes longer.
#define QDDC_WATCHDOG_MS 250

#include "qddc_controller.h"
#include "qddc_watchdog.h"

static qddc_controller controller;
$memory

static bool sense($sensed) {
    static char line[$letters * QDDC_SENSORS];
    static size_t size;
    int letter = Serial.read();
    if (letter != '\n') {
        if (letter >= 0 && size < sizeof line) line[size++] = (char)letter;
        return false;
    }
    bool whole = size < sizeof line;
    line[whole ? size : 0] = '\0';
    size = 0;
    char *at = line, *end;
$numbers    return true;
}

static void act(const qddc_value *outputs) {
    for (int k = 0; k < QDDC_INPUTS; k++) {
        Serial.print((double)outputs[k], 7);
        Serial.print(' ');
    }
}

$setup
void loop() {
    qddc_value readings[QDDC_SENSORS], outputs[QDDC_INPUTS];
$locals    qddc_watchdog_feed();
$answer}
