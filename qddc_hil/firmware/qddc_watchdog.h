// The board's watchdog, which starts a sketch again if it hangs. Include this in one file only.
//
// Call qddc_watchdog_begin() at the end of setup(), and then qddc_watchdog_feed() at least every
// QDDC_WATCHDOG_MS, also while waiting. A chip rounds that time up to one that it has.

#ifndef QDDC_WATCHDOG_H
#define QDDC_WATCHDOG_H

#include <Arduino.h>
#ifdef ARDUINO_ARCH_MBED
#include <mbed.h>
#endif

#ifndef QDDC_WATCHDOG_MS
#define QDDC_WATCHDOG_MS 250
#endif
static_assert(QDDC_WATCHDOG_MS >= 30 && QDDC_WATCHDOG_MS <= 2000, "a watchdog takes 30 to 2000 ms");

// On these chips a running watchdog outlives the jump to the bootloader, and spoils an upload.
#if defined(ARDUINO_ARCH_RENESAS) || defined(NRF52832_XXAA) || defined(NRF52840_XXAA)
#define QDDC_WATCHDOG_SPOILS_UPLOADS 1
#else
#define QDDC_WATCHDOG_SPOILS_UPLOADS 0
#endif

namespace qddc_watchdog {
static bool running;
static void (*volatile switch_off)();

// How often a chip's shortest time must be doubled to reach ours.
static constexpr uint8_t doublings(uint16_t ms) {
    return ms >= QDDC_WATCHDOG_MS ? 0 : 1 + doublings(2 * ms);
}
static inline void start();
static inline void kick();
}  // namespace qddc_watchdog

// Most chips let their pins float as they restart. An ESP32 keeps them as they are, so there
// `switch_off` is called first, from an interrupt. So it is on an Uno or a Mega. A second call of
// this function does nothing.
static inline void qddc_watchdog_begin(void (*switch_off)() = nullptr) {
    if (qddc_watchdog::running) return;
    qddc_watchdog::switch_off = switch_off;
    qddc_watchdog::start();
    qddc_watchdog::running = true;
}

static inline void qddc_watchdog_feed() {
#ifdef ARDUINO_ARCH_SAM
    qddc_watchdog::kick();  // a Due's runs from its reset, with 16 s until it is begun
#else
    if (qddc_watchdog::running) qddc_watchdog::kick();
#endif
}

#if defined(ARDUINO_ARCH_MEGAAVR)  // Nano Every, Uno WiFi Rev2
#include <avr/wdt.h>
void qddc_watchdog::start() { _PROTECTED_WRITE(WDT.CTRLA, WDT_PERIOD_8CLK_gc + doublings(8)); }
void qddc_watchdog::kick() { wdt_reset(); }

#elif defined(ARDUINO_ARCH_AVR)
#include <avr/wdt.h>

// The watchdog stays on after it has reset the chip, so stop it before the start-up code runs.
void qddc_watchdog_stop() __attribute__((naked, used, section(".init3")));
void qddc_watchdog_stop() {
    MCUSR = 0;
    wdt_disable();
}

// The old bootloaders of the Nano, the Pro Mini and the Mega never get past a watchdog's reset. So
// the watchdog first interrupts, and this starts the sketch again as a reset would. The chip is
// reset only if interrupts are stuck too.
#if defined(__AVR_ATmega328P__) || defined(__AVR_ATmega1280__) || defined(__AVR_ATmega2560__)
#define QDDC_WATCHDOG_INTERRUPTS
ISR(WDT_vect) {
    DDRB = DDRC = DDRD = 0;
    PORTB = PORTC = PORTD = 0;
#ifdef DDRL
    DDRA = DDRE = DDRF = DDRG = DDRH = DDRJ = DDRK = DDRL = 0;
    PORTA = PORTE = PORTF = PORTG = PORTH = PORTJ = PORTK = PORTL = 0;
    TCCR3A = TCCR4A = TCCR5A = UCSR1B = UCSR2B = UCSR3B = TIMSK3 = TIMSK4 = TIMSK5 = 0;
#endif
    TCCR0A = TCCR1A = TCCR2A = UCSR0B = TIMSK1 = TIMSK2 = PCICR = EIMSK = TWCR = SPCR = 0;
    if (qddc_watchdog::switch_off) qddc_watchdog::switch_off();
    asm volatile("jmp 0");
}
#endif

void qddc_watchdog::start() {
    constexpr uint8_t period = WDTO_15MS + doublings(16);
    wdt_enable(period);
#ifdef QDDC_WATCHDOG_INTERRUPTS
    WDTCSR |= _BV(WDIE);
#endif
}
void qddc_watchdog::kick() {
#if defined(USBCON) && !defined(CDC_DISABLED)
    // An upload closes the port at 1200 baud, and the core then needs the watchdog to run out.
    if (Serial.baud() == 1200 && !Serial.dtr()) return;
#endif
    wdt_reset();
}

#elif defined(ARDUINO_ARCH_MBED) && DEVICE_WATCHDOG  // Nano 33 BLE, Nano RP2040, Giga, Portenta H7
void qddc_watchdog::start() { mbed::Watchdog::get_instance().start(QDDC_WATCHDOG_MS); }
void qddc_watchdog::kick() { mbed::Watchdog::get_instance().kick(); }

#elif defined(ARDUINO_ARCH_RP2040) && !defined(ARDUINO_ARCH_MBED)  // the arduino-pico core
#include <hardware/watchdog.h>
void qddc_watchdog::start() { watchdog_enable(QDDC_WATCHDOG_MS, true); }
void qddc_watchdog::kick() { watchdog_update(); }

#elif defined(NRF52832_XXAA) || defined(NRF52840_XXAA)
void qddc_watchdog::start() {
    NRF_WDT->CONFIG = 1;  // it counts while the processor sleeps
    NRF_WDT->CRV = QDDC_WATCHDOG_MS * 32768UL / 1000;
    NRF_WDT->RREN = 1;
    NRF_WDT->TASKS_START = 1;
}
void qddc_watchdog::kick() { NRF_WDT->RR[0] = WDT_RR_RR_Reload; }

// On a SAMD, a write before the last one has reached the watchdog would stall for milliseconds.
#elif defined(ARDUINO_ARCH_SAMD) && defined(__SAMD51__)
void qddc_watchdog::start() {
    WDT->CONFIG.reg = doublings(8);
    WDT->CTRLA.bit.ENABLE = 1;
}
void qddc_watchdog::kick() {
    if (!WDT->SYNCBUSY.reg) WDT->CLEAR.reg = WDT_CLEAR_CLEAR_KEY;
}

#elif defined(ARDUINO_ARCH_SAMD)  // Zero, MKR, Nano 33 IoT
void qddc_watchdog::start() {
    // Clock generator 2 gives it 1024 Hz, by dividing the low-power oscillator by 2^(4 + 1).
    GCLK->GENDIV.reg = GCLK_GENDIV_ID(2) | GCLK_GENDIV_DIV(4);
    GCLK->GENCTRL.reg =
        GCLK_GENCTRL_ID(2) | GCLK_GENCTRL_SRC_OSCULP32K | GCLK_GENCTRL_DIVSEL | GCLK_GENCTRL_GENEN;
    while (GCLK->STATUS.bit.SYNCBUSY) continue;
    GCLK->CLKCTRL.reg = GCLK_CLKCTRL_ID_WDT | GCLK_CLKCTRL_GEN_GCLK2 | GCLK_CLKCTRL_CLKEN;
    WDT->CONFIG.reg = doublings(8);
    while (WDT->STATUS.bit.SYNCBUSY) continue;
    WDT->CTRL.bit.ENABLE = 1;
}
void qddc_watchdog::kick() {
    if (!WDT->STATUS.bit.SYNCBUSY) WDT->CLEAR.reg = WDT_CLEAR_CLEAR_KEY;
}

#elif defined(ARDUINO_ARCH_SAM)  // Due
void watchdogSetup() {}  // in place of the core's, which turns the watchdog off for good
void qddc_watchdog::start() { watchdogEnable(QDDC_WATCHDOG_MS); }
void qddc_watchdog::kick() { watchdogReset(); }

#elif defined(ARDUINO_ARCH_RENESAS)  // Uno R4
#include <WDT.h>
void qddc_watchdog::start() { WDT.begin(QDDC_WATCHDOG_MS); }
void qddc_watchdog::kick() { WDT.refresh(); }

#elif defined(ARDUINO_ARCH_STM32)
#include <IWatchdog.h>
void qddc_watchdog::start() { IWatchdog.begin(1000UL * QDDC_WATCHDOG_MS); }
void qddc_watchdog::kick() { IWatchdog.reload(); }

#elif defined(__IMXRT1062__)  // Teensy 4, which counts half seconds
void qddc_watchdog::start() {
    CCM_CCGR3 |= CCM_CCGR3_WDOG1(3);
    WDOG1_WMCR = 0;
    WDOG1_WCR |= WDOG_WCR_SRS | WDOG_WCR_WT((QDDC_WATCHDOG_MS - 1) / 500);
    WDOG1_WCR |= WDOG_WCR_WDE | WDOG_WCR_WDT | WDOG_WCR_SRE;
}
void qddc_watchdog::kick() {
    WDOG1_WSR = 0x5555;
    WDOG1_WSR = 0xAAAA;
}

#elif defined(TEENSYDUINO) && defined(KINETISK)  // Teensy 3
void qddc_watchdog::start() {
    noInterrupts();
    WDOG_UNLOCK = WDOG_UNLOCK_SEQ1;
    WDOG_UNLOCK = WDOG_UNLOCK_SEQ2;
    asm volatile("nop; nop; nop; nop; nop; nop; nop; nop");  // unlocking takes a cycle of the bus
    WDOG_TOVALH = 0;
    WDOG_TOVALL = QDDC_WATCHDOG_MS + 5;
    WDOG_PRESC = 0;
    WDOG_STCTRLH = WDOG_STCTRLH_WDOGEN | WDOG_STCTRLH_ALLOWUPDATE;
    interrupts();
}
void qddc_watchdog::kick() {
    // Its clock has 1 kHz, and it misses refreshes that come faster.
    static uint32_t last;
    if (millis() - last < 5) return;
    last = millis();
    noInterrupts();
    WDOG_REFRESH = 0xA602;
    WDOG_REFRESH = 0xB480;
    interrupts();
}

#elif defined(ARDUINO_ARCH_ESP32)  // it watches the task that began it
#include <esp_task_wdt.h>
extern "C" void esp_task_wdt_isr_user_handler(void) {
    if (qddc_watchdog::switch_off) qddc_watchdog::switch_off();
}
void qddc_watchdog::start() {
#if ESP_ARDUINO_VERSION_MAJOR >= 3
    esp_task_wdt_config_t config = {};
    config.timeout_ms = QDDC_WATCHDOG_MS;
    config.trigger_panic = true;
    if (esp_task_wdt_reconfigure(&config) != ESP_OK) esp_task_wdt_init(&config);
#else
    // The idle task may be watched too. With one core, loop() lets it run only every 2 s.
    esp_task_wdt_delete(xTaskGetIdleTaskHandleForCPU(0));
    esp_task_wdt_init((QDDC_WATCHDOG_MS + 999) / 1000, true);
#endif
    esp_task_wdt_add(nullptr);
}
void qddc_watchdog::kick() { esp_task_wdt_reset(); }

#elif defined(ARDUINO_ARCH_ESP8266)  // always on, with about 3 s; delay() and yield() feed it too
void qddc_watchdog::start() {}
void qddc_watchdog::kick() { ESP.wdtFeed(); }

#else
// The Arduino IDE hides a #warning by default, but shows this.
#pragma message "qddc knows no watchdog on this board: if the sketch hangs, its outputs stay on"
void qddc_watchdog::start() {}
void qddc_watchdog::kick() {}
#endif

#endif
