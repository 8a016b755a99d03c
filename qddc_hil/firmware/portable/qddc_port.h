// The pins and the serial port, through the Arduino API. qddc_wiring.h says what is on each pin.

#pragma once

#include <Arduino.h>

#include "qddc_config.h"

// An AVR's core says at compile time what each pin can do. On other boards, check that yourself.
#ifdef __AVR__
#ifdef USBCON
#define QDDC_IS_FREE(pin) ((pin) < NUM_DIGITAL_PINS)
#else
#define QDDC_IS_FREE(pin) ((pin) >= 2 && (pin) < NUM_DIGITAL_PINS)
static constexpr uint32_t REAL_BAUD = F_CPU / 8 / ((F_CPU / 4 / QDDC_BAUD - 1) / 2 + 1);
static_assert(REAL_BAUD > 0.97 * QDDC_BAUD && REAL_BAUD < 1.03 * QDDC_BAUD,
              "this board's clock misses the scenario's baud rate by more than 3%");
#endif
#define QDDC_READS_VOLTS(pin) ((pin) >= A0 && (pin) < A0 + NUM_ANALOG_INPUTS)
#define QDDC_INTERRUPTS(pin) (QDDC_IS_FREE(pin) && digitalPinToInterrupt(pin) != NOT_AN_INTERRUPT)
#define QDDC_GIVES_PWM(pin) digitalPinHasPWM(pin)
// Edges a second: 20,000 at 16 MHz.
#define QDDC_COUNTS(edges) ((edges) <= F_CPU / 800)
#else
#define QDDC_IS_FREE(pin) true
#define QDDC_READS_VOLTS(pin) true
#define QDDC_INTERRUPTS(pin) true
#define QDDC_GIVES_PWM(pin) true
#define QDDC_COUNTS(edges) true
#endif

// Espressif's chips want an interrupt's code in RAM.
#ifdef IRAM_ATTR
#define QDDC_IN_RAM IRAM_ATTR
#else
#define QDDC_IN_RAM
#endif

#define pin_read(pin) (digitalRead(pin) == HIGH)
static inline void pin_write(uint8_t pin, bool high) { digitalWrite(pin, high ? HIGH : LOW); }
static inline uint16_t pin_level(uint8_t pin) { return analogRead(pin); }
static inline void pin_duty(uint8_t pin, uint8_t duty) { analogWrite(pin, duty); }
// analogWrite sets its pin up. A pinMode after it would take the pin from the PWM on some cores.
static inline void pin_duty_begin(uint8_t) {}
static inline void pin_watch(uint8_t pin, void (*on_edge)()) {
    attachInterrupt(digitalPinToInterrupt(pin), on_edge, CHANGE);
}

// serial_offer sends as many of the bytes as the port takes without waiting, and returns how many.
#if defined(ARDUINO_ARCH_MBED) && defined(SERIAL_CDC)
#include <USB/PluggableUSBSerial.h>

// This core never reports any room, and once the cable is pulled its Serial.write waits for ever.
static int serial_offer(uint8_t *bytes, int size) {
    uint32_t taken = 0;
    _SerialUSB.send_nb(bytes, size, &taken, true);
    return taken;
}
#else
static int serial_offer(uint8_t *bytes, int size) {
    // Some UARTs never report any room, such as the Uno R4 WiFi's. They get one byte at a time,
    // which a UART sends whether or not anyone listens.
    static bool reports_room;
    int room = Serial.availableForWrite();
    reports_room |= room > 0;
    if (!reports_room) room = 1;
    if (size > room) size = room;
    if (size <= 0) return 0;
    Serial.write(bytes, size);
    return size;
}
#endif

static void begin_adc() {
#if defined(ARDUINO_ARCH_ESP32)
    analogReadResolution(10);  // which is the default elsewhere
#elif defined(ARDUINO_ARCH_SAMD) && !defined(__SAMD51__)
    // Arduino's core divides a SAMD21's clock by 512, and a reading takes 840 µs. This gives the ADC
    // 1.5 MHz of the 2.1 that it allows, and a reading takes about 55 µs.
    ADC->CTRLB.bit.PRESCALER = ADC_CTRLB_PRESCALER_DIV32_Val;
    while (ADC->STATUS.bit.SYNCBUSY) continue;
#endif
}

#include "qddc_wiring.h"

// Start the outputs at their safe codes, and only then enable the driver.
static void begin_pins() {
    static const uint16_t SAFE[] = {QDDC_SAFE_CODES};
    pinMode(ENABLE_PIN, OUTPUT);
    pin_write(ENABLE_PIN, false);
    write_pins(SAFE);  // where a core allows it, so that a pin starts at its safe level
    begin_outputs();
    write_pins(SAFE);
    delay(5);  // a whole period of the PWM
#ifndef QDDC_BOOTS_DISABLED
    pin_write(ENABLE_PIN, true);
#endif
    begin_adc();
    begin_sensors();
    uint16_t unused[QDDC_SENSORS];
    read_pins(unused);  // a first reading is slow
}
