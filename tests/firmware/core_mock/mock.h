// Stand-ins for the Arduino cores that no test can build against, chosen by each core's macros.
// The test makes each of their headers include this one.
//
// Each gives watchdog_ms(), which is 0 while the watchdog is off, and was_fed(), which clears.
#pragma once

#include <assert.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#include <string>
#include <utility>

enum { LOW, HIGH, OUTPUT, INPUT_PULLUP, CHANGE, A0 = 14, A1 };
#define PROGMEM
#define pgm_read_word(address) (*(address))
#define digitalPinToInterrupt(pin) (pin)

inline uint64_t now;  // µs
inline bool pulled;   // the cable
inline std::string incoming, outgoing;
inline struct { int duty; bool pwm, taken; } pins[32];
inline uint32_t started_ms, fed;

inline uint32_t micros() { return now++; }
inline uint32_t millis() { return now / 1000; }
inline void delay(uint32_t ms) { now += 1000 * ms; }
inline void noInterrupts() {}
inline void interrupts() {}
inline void attachInterrupt(int, void (*)(), int) {}
inline void analogReadResolution(int) {}
inline void digitalWrite(int pin, int level) { pins[pin].duty = 255 * level; }
inline int digitalRead(int) { return LOW; }
// As on an mbed RP2040, where a pinMode takes the pin from the PWM for good.
inline void pinMode(int pin, int) { pins[pin].taken |= pins[pin].pwm; }
inline void analogWrite(int pin, int duty) {
    pins[pin].pwm = true;
    if (!pins[pin].taken) pins[pin].duty = duty;
}

inline struct {
    void begin(uint32_t) {}
    int available() { return incoming.size(); }
    int read() {
        if (incoming.empty()) return -1;
        uint8_t first = incoming[0];
        incoming.erase(0, 1);
        return first;
    }
#if defined(ARDUINO_ARCH_MBED) || defined(ARDUINO_ARCH_RENESAS)
    int availableForWrite() { return 0; }
#else
    int availableForWrite() { return pulled ? 0 : 63; }
#endif
    void write(const uint8_t *bytes, size_t size) {
#ifndef ARDUINO_ARCH_RENESAS  // a UART
        assert(!pulled && "this write would wait for ever");
#endif
        if (!pulled) outgoing.append((const char *)bytes, size);
    }
} Serial;

#if defined(ARDUINO_ARCH_SAMD)
#define GCLK_GENDIV_ID(n) (n)
#define GCLK_GENDIV_DIV(n) ((n) << 8)
#define GCLK_GENCTRL_ID(n) (n)
enum { GCLK_GENCTRL_SRC_OSCULP32K = 3 << 8, GCLK_GENCTRL_GENEN = 1 << 16, GCLK_GENCTRL_DIVSEL = 1 << 20 };
enum { GCLK_CLKCTRL_ID_WDT = 3, GCLK_CLKCTRL_GEN_GCLK2 = 2 << 8, GCLK_CLKCTRL_CLKEN = 1 << 14 };
enum { WDT_CLEAR_CLEAR_KEY = 0xA5, ADC_CTRLB_PRESCALER_DIV32_Val = 3 };
struct Register {
    uint32_t reg;
    struct { uint32_t ENABLE, SYNCBUSY, PRESCALER = 7; } bit;
};
inline struct { Register GENDIV, GENCTRL, CLKCTRL, STATUS; } GCLK[1];
inline struct { Register CTRLB, STATUS; } ADC[1];
#ifdef __SAMD51__
inline struct { Register CTRLA, CONFIG, CLEAR, SYNCBUSY; } WDT[1];
inline uint32_t watchdog_ms() { return WDT->CTRLA.bit.ENABLE * (8000 << WDT->CONFIG.reg) / 1024; }
#else
inline struct { Register CTRL, CONFIG, CLEAR, STATUS; } WDT[1];
inline uint32_t watchdog_ms() {
    if (!WDT->CTRL.bit.ENABLE || GCLK->CLKCTRL.reg != 0x4203 || GCLK->GENCTRL.reg != 0x110302) return 0;
    return (8000 << WDT->CONFIG.reg) / (32768 >> ((GCLK->GENDIV.reg >> 8) + 1));
}
#define READING_US (840 >> (7 - ADC->CTRLB.bit.PRESCALER))
#endif
inline bool was_fed() { return std::exchange(WDT->CLEAR.reg, 0) == 0xA5; }

#elif defined(NRF52840_XXAA) && !defined(ARDUINO_ARCH_MBED)
enum { WDT_RR_RR_Reload = 0x6E524635 };
inline struct { uint32_t CONFIG, CRV, RREN, TASKS_START, RR[8]; } NRF_WDT[1];
inline uint32_t watchdog_ms() { return NRF_WDT->TASKS_START * (NRF_WDT->CRV + 1) * 1000 / 32768; }
inline bool was_fed() { return std::exchange(NRF_WDT->RR[0], 0) == WDT_RR_RR_Reload; }

#elif defined(ARDUINO_ARCH_MEGAAVR)
#define _PROTECTED_WRITE(place, value) ((place) = (value))
enum { WDT_PERIOD_8CLK_gc = 1 };
inline struct { uint8_t CTRLA; } WDT;
inline void wdt_reset() { fed = true; }
inline uint32_t watchdog_ms() { return WDT.CTRLA ? (4000 << WDT.CTRLA) / 1024 : 0; }
inline bool was_fed() { return std::exchange(fed, 0); }

#elif defined(__IMXRT1062__)
#define CCM_CCGR3_WDOG1(n) ((n) << 16)
#define WDOG_WCR_WT(n) ((n) << 8)
enum { WDOG_WCR_WDE = 4, WDOG_WCR_WDT = 8, WDOG_WCR_SRS = 16, WDOG_WCR_SRE = 64 };
inline uint32_t CCM_CCGR3, WDOG1_WMCR, WDOG1_WCR, WDOG1_WSR;
inline uint32_t watchdog_ms() { return WDOG1_WCR & WDOG_WCR_WDE ? 500 * (1 + (WDOG1_WCR >> 8)) : 0; }
inline bool was_fed() { return std::exchange(WDOG1_WSR, 0) == 0xAAAA; }

#elif defined(KINETISK)
enum { WDOG_UNLOCK_SEQ1 = 0xC520, WDOG_UNLOCK_SEQ2 = 0xD928 };
enum { WDOG_STCTRLH_WDOGEN = 1, WDOG_STCTRLH_ALLOWUPDATE = 16 };
inline uint16_t WDOG_UNLOCK, WDOG_TOVALH, WDOG_TOVALL, WDOG_PRESC, WDOG_STCTRLH, WDOG_REFRESH;
inline uint32_t watchdog_ms() { return WDOG_STCTRLH & WDOG_STCTRLH_WDOGEN ? WDOG_TOVALL : 0; }
inline bool was_fed() { return std::exchange(WDOG_REFRESH, 0) == 0xB480; }

#else  // the cores that have functions for it
inline uint32_t watchdog_ms() { return started_ms; }
inline bool was_fed() { return std::exchange(fed, 0); }
inline void start_it(uint32_t ms) { started_ms = ms; }
inline void feed_it() { assert(started_ms), fed = true; }

#if defined(ARDUINO_ARCH_MBED)
#define DEVICE_WATCHDOG 1
#define SERIAL_CDC 1
namespace mbed {
struct Watchdog {
    static Watchdog get_instance() { return {}; }
    void start(uint32_t ms) { assert(!started_ms), start_it(ms); }
    void kick() { feed_it(); }
};
}  // namespace mbed
inline struct {
    void send_nb(uint8_t *bytes, uint32_t size, uint32_t *taken, bool) {
        *taken = pulled ? 0 : size < 5 ? size : 5;
        outgoing.append((const char *)bytes, *taken);
    }
} _SerialUSB;
#elif defined(ARDUINO_ARCH_RP2040)
inline void watchdog_enable(uint32_t ms, bool) { start_it(ms); }
inline void watchdog_update() { feed_it(); }
#elif defined(ARDUINO_ARCH_SAM)
inline void watchdogEnable(uint32_t ms) { start_it(ms); }
inline void watchdogReset() { feed_it(); }
#elif defined(ARDUINO_ARCH_RENESAS)
inline struct {
    void begin(uint32_t ms) { start_it(ms); }
    void refresh() { feed_it(); }
} WDT;
#elif defined(ARDUINO_ARCH_STM32)
inline struct {
    void begin(uint32_t us) { start_it(us / 1000); }
    void reload() { feed_it(); }
} IWatchdog;
#elif defined(ARDUINO_ARCH_ESP32)  // core 2; esp32_mock has core 3
inline bool idle_is_watched = true;  // on a chip with one core, where it runs only every 2 s
inline void *xTaskGetIdleTaskHandleForCPU(int) { return &idle_is_watched; }
inline void esp_task_wdt_delete(void *task) { *(bool *)task = false; }
inline void esp_task_wdt_init(uint32_t seconds, bool panic) {
    assert(seconds > 2 || !idle_is_watched);
    start_it(1000 * seconds * panic);
}
inline void esp_task_wdt_add(void *) {}
inline void esp_task_wdt_reset() { feed_it(); }
#elif defined(ARDUINO_ARCH_ESP8266)
inline struct Esp {
    Esp() { start_it(3000); }
    void wdtFeed() { feed_it(); }
} ESP;
#endif
#endif

#ifndef READING_US
#define READING_US 20
#endif
inline int analogRead(int) { return now += READING_US, 512; }
