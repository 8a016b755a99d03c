// What the sketch prints. It does so a few bytes at a time, and never waits for the port.
//
// Arduino's plotter draws each label:value, and nothing else of a line that has a colon. So the
// time is given as time=, and each remark has a colon with a space after it.

#pragma once

#include "qddc_board.h"

class QddcLines {
  public:
    // Queue a text of qddc_rig.h, with the output that it may name. If too many wait, it is lost.
    void tell(const char *text, uint8_t output) {
        if (waiting < REMARKS) remarks[waiting++] = {text, output};
        unremarked = 0;
    }

    // Whether a reason to be stopped should be told again, for someone who has only just looked.
    bool reminder_due() const { return unremarked >= QDDC_REMINDER; }

    // Take a tick. A line has the readings of the first of QDDC_THINNING ticks, and the mean of
    // the inputs that acted from then until the next line, as a log at that period would.
    void add(const uint16_t *codes, const double *setpoint, const uint16_t *outputs) {
        if (!gathered) {
            next.time = now;
            memcpy(next.codes, codes, sizeof next.codes);
            for (uint8_t j = 0; j < QDDC_SENSORS; j++) next.setpoint[j] = setpoint[j];
            memset(next.sums, 0, sizeof next.sums);
        }
        for (uint8_t k = 0; k < QDDC_INPUTS; k++) next.sums[k] += outputs[k];
        pass_time();
        if (++gathered < QDDC_THINNING) return;
        gathered = 0;
        if (unremarked < QDDC_REMINDER) unremarked++;
        if (in_sample) return;  // the port is behind, so this line is left out
        shown = next;
        has_sample = true;
    }

    // A tick was missed, which leaves a gap in the lines.
    void skip() {
        gathered = 0;
        pass_time();
    }

    // Send a little, and return whether there was any to send and room for it.
    bool serve() {
        if (sent == size) {
            if (!text && !begin_line()) return false;
            fill();
            return true;
        }
        int taken = serial_offer((uint8_t *)piece + sent, size - sent);
        sent += taken;
        return taken > 0;
    }

  private:
    // In a text, these stand for an output's name, the time, and the next column's value.
    enum { MARK_NAME = 1, MARK_TIME, MARK_VALUE };
    static const uint8_t REMARKS = 6;

    struct Time {
        uint32_t seconds, part;  // the part counts in 1 / QDDC_TIME_PARTS
    };
    struct Sample {
        Time time;
        uint16_t codes[QDDC_READINGS];
        float setpoint[QDDC_SENSORS];
        uint32_t sums[QDDC_INPUTS];
    };
    struct Remark {
        const char *text;
        uint8_t output;
    };

    void pass_time() {
        now.seconds += QDDC_PERIOD / 1000000UL;
        now.part += QDDC_PERIOD % 1000000UL / (1000000UL / QDDC_TIME_PARTS);
        if (now.part >= QDDC_TIME_PARTS) now.part -= QDDC_TIME_PARTS, now.seconds++;
    }

    // Samples and remarks take turns, so that neither can keep the other from the port.
    bool begin_line() {
        if (has_sample && !(waiting && column)) {
            text = SAMPLE_LINE;
            has_sample = false, in_sample = true;
        } else if (waiting) {
            text = remarks[0].text, output = remarks[0].output;
            memmove(remarks, remarks + 1, --waiting * sizeof *remarks);
        }
        column = 0;
        return text;
    }

    // Put the next letters of the text into `piece`, or else what one mark stands for.
    void fill() {
        sent = size = 0;
        while (size < sizeof piece) {
            uint8_t letter = from_flash(text);
            if (letter > MARK_VALUE) {
                piece[size++] = letter, text++;
                continue;
            }
            if (size) return;
            text++;
            if (letter == MARK_TIME) return put_time();
            if (letter == MARK_VALUE) return put_value();
            if (letter == MARK_NAME) {
                after_name = text;
                text = from_flash(&NAMES[output < QDDC_SENSORS ? output : 0]);
            } else {
                text = after_name, after_name = NULL;
                if (text) continue;
                in_sample = false;
                return;
            }
        }
    }

    void put_time() {
        put_digits(shown.time.seconds, 1);
        if (!QDDC_TIME_DECIMALS) return;
        piece[size++] = '.';
        put_digits(shown.time.part, QDDC_TIME_DECIMALS);
    }

    // The columns are the readings, the setpoints and the inputs.
    void put_value() {
        uint8_t at = column++, j = at - QDDC_READINGS, k = j - QDDC_SENSORS;
        float value = at < QDDC_READINGS ? value_of(at, shown.codes[at])
                      : j < QDDC_SENSORS ? shown.setpoint[j]
                                         : value_of(at, shown.sums[k] * (1.0f / QDDC_THINNING));
        uint32_t digits = (uint32_t)(fabs(value) * from_flash(&COLUMNS[at].shift) + 0.5f);
        uint8_t decimals = from_flash(&COLUMNS[at].decimals);
        if (value < 0 && digits) piece[size++] = '-';
        put_digits(digits, decimals + 1);
        if (!decimals) return;
        char *point = piece + size++ - decimals;
        memmove(point + 1, point, decimals);
        *point = '.';
    }

    // By subtraction, since an AVR takes 40 µs to divide.
    void put_digits(uint32_t number, uint8_t least) {
        static const uint32_t POWERS[] QDDC_FLASH = {
            1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000, 1000000000};
        for (uint8_t place = 10; place--;) {
            uint32_t power = from_flash(&POWERS[place]);
            char digit = '0';
            for (; number >= power; number -= power) digit++;
            if (digit != '0') least = 10;
            if (place < least) piece[size++] = digit;
        }
    }

    Time now;
    Sample next, shown;
    Remark remarks[REMARKS];
    const char *text, *after_name;  // in flash: the rest of the line, if one is begun
    char piece[20];
    uint8_t size, sent, waiting, output, column;
    uint16_t gathered, unremarked;
    bool has_sample, in_sample;
};
