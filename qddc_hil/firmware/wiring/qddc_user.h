// Your own sensors: each one that has a `hook` in the scenario. An export keeps your edits here.
//
// Do not use Serial, which carries the protocol.

#pragma once

#include <Arduino.h>

// Called once at boot, when the outputs are safe. Start your libraries here: Wire.begin(), say.
//
// Give every bus a timeout. An AVR's I²C has none, so follow Wire.begin() with
// Wire.setWireTimeout(1000, true), or more µs if a transfer needs them. Otherwise a stuck bus holds
// the outputs as they are until the watchdog starts the sketch again.
static void qddc_user_begin() {}

// Return the value of a sensor in the scenario's units, within its hook's `seconds`. Sensors count
// from 0, in the scenario's order. Return NAN if it fails: that reads as saturated, so a limit
// makes the outputs safe.
static float qddc_user_read(uint8_t sensor) {
    (void)sensor;
    return NAN;
}
