// What the EEPROM keeps through a reset or a power cut: whether the law may run, and its place.
//
//   byte 0     the latch: 0 while the law may run, and otherwise the cause and its output
//   byte 1     its complement
//   2 and 3    the stamp of the export that the places belong to
//   from 4     a ring of places, each with a count and a checksum. It ends before byte 512
//
// A stop changes byte 0 first. An erase only sets bits, and the write clears no more than the cause
// has clear. So wherever the power fails, that byte is not 0 again, and the board stays stopped.
//
// A byte takes 3.3 ms to write, and nothing here waits for that.

#pragma once

#include "qddc_board.h"
#include "qddc_profile.h"

// Only on these chips does a watchdog's reset leave time to store it.
#ifdef QDDC_WATCHDOG_INTERRUPTS
#include <avr/eeprom.h>
#include <stddef.h>
#include <util/crc16.h>

class QddcStore {
  public:
    // Give the cause, which is CAUSE_NONE if the law was running. Return whether there is a place.
    bool recall(QddcPlace &place, uint8_t &cause, uint8_t &output) {
        uint8_t first = get(LATCH), second = get(CHECK);
        cause = (first ^ second) == 0xFF ? first & 31 : (uint8_t)CAUSE_UNKNOWN;
        output = first >> 5;
        if (cause == CAUSE_NONE && first) cause = CAUSE_UNKNOWN;
        if ((first & second & get(STAMP) & get(STAMP + 1)) == 0xFF) cause = CAUSE_FRESH;
        bool found = false;
        for (uint8_t each = 0; each < SLOTS; each++) {
            Record read;
            eeprom_read_block(&read, (const void *)address(each), sizeof read);
            if (read.checksum != checksum(read)) continue;
            if (found && (int16_t)(read.count - record.count) <= 0) continue;
            record = read, slot = each, found = true;
        }
        has_place = found && is_ours();
        if (has_place) place = record.place;
        return has_place;
    }

    bool is_ours() const { return get(STAMP) == STAMP_LOW && get(STAMP + 1) == STAMP_HIGH; }

    void latch(uint8_t cause, uint8_t output) { latched = cause | output << 5, latching = true; }

    // For the watchdog's interrupt, after which nothing else runs.
    void latch_now(uint8_t cause, uint8_t output) {
        if (cause == CAUSE_UNKNOWN) return;
        latch(cause, output);
        eeprom_update_byte((uint8_t *)LATCH, latched);
        eeprom_update_byte((uint8_t *)CHECK, ~latched);
        eeprom_busy_wait();
    }

    void keep(const QddcPlace &place) { wanted = place, keeping = true, sparing = false; }

    // For a setpoint, of which a program may send enough to wear the EEPROM out.
    void keep_sparingly(const QddcPlace &place) {
        sparing |= !keeping;
        wanted = place, keeping = true;
    }

    bool busy() const { return latching || (keeping && !sparing) || writing || !eeprom_is_ready(); }

    // Begin to write one byte, and return whether there was any work that could be done now.
    bool serve() {
        if (spent && millis() - earned_at >= EARNING_MS) spent--, earned_at = millis();
        if (!(latching || keeping || writing) || !eeprom_is_ready()) return false;
        if (latching && (latched || !(keeping || writing))) {  // a stop comes first, a start last
            latching = put(LATCH, latched) || put(CHECK, ~latched);
        } else if (writing) {
            if (written < sizeof record) put(address(slot) + written, bytes()[written]), written++;
            else writing = put(STAMP, STAMP_LOW) || put(STAMP + 1, STAMP_HIGH);
        } else if (sparing && spent >= ALLOWANCE && !latching) {
            return false;
        } else {
            begin_record();
        }
        return true;
    }

  private:
    struct Record {
        uint16_t count;
        QddcPlace place;
        uint16_t checksum;
    };
    enum { LATCH, CHECK, STAMP, RING = 4 };
    static const uint8_t SLOTS = (512 - RING) / sizeof(Record);
    static const uint8_t STAMP_LOW = QDDC_STAMP & 0xFF, STAMP_HIGH = QDDC_STAMP >> 8;
    // So many setpoints are stored at once, and after those one in each such time.
    static const uint8_t ALLOWANCE = 16;
    static const uint32_t EARNING_MS = 60000;

    static uint16_t address(uint8_t slot) { return RING + slot * sizeof(Record); }
    static uint8_t get(uint16_t at) { return eeprom_read_byte((const uint8_t *)at); }

    // Return whether the byte had to be written.
    static bool put(uint16_t at, uint8_t value) {
        if (get(at) == value) return false;
        eeprom_write_byte((uint8_t *)at, value);
        return true;
    }

    static uint16_t checksum(const Record &of) {
        uint16_t sum = QDDC_STAMP;
        for (uint8_t k = 0; k < offsetof(Record, checksum); k++) {
            sum = _crc16_update(sum, ((const uint8_t *)&of)[k]);
        }
        return sum;
    }

    const uint8_t *bytes() const { return (const uint8_t *)&record; }

    // It goes into the next slot, so the last one stays whole if the power fails meanwhile.
    void begin_record() {
        bool counts = sparing;
        keeping = sparing = false;
        if (has_place && !memcmp(&wanted, &record.place, sizeof wanted)) return;
        if (counts && !spent++) earned_at = millis();
        record.count++, record.place = wanted, record.checksum = checksum(record);
        if (++slot == SLOTS) slot = 0;
        written = 0, writing = has_place = true;
    }

    Record record;  // the latest
    QddcPlace wanted;
    uint8_t latched, slot, written, spent;
    bool has_place, latching, keeping, sparing, writing;
    uint32_t earned_at;
};

#else
// Nothing is kept, so the board cannot know that it is safe to start.
struct QddcStore {
    bool recall(QddcPlace &, uint8_t &cause, uint8_t &) { return cause = CAUSE_NO_MEMORY, false; }
    bool is_ours() const { return false; }
    void latch(uint8_t, uint8_t) {}
    void latch_now(uint8_t, uint8_t) {}
    void keep(const QddcPlace &) {}
    void keep_sparingly(const QddcPlace &) {}
    bool busy() const { return false; }
    bool serve() { return false; }
};
#endif
