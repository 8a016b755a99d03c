// What is typed on the serial port. A line that is not wholly understood changes nothing.

#pragma once

#include "qddc_board.h"
#include "qddc_lines.h"

enum { COMMAND_NONE, COMMAND_SET, COMMAND_STOP, COMMAND_START, COMMAND_RESTART };

class QddcCommands {
  public:
    double numbers[QDDC_SENSORS];  // of COMMAND_SET

    // Read a few bytes. Return the command that they complete, if any.
    uint8_t take(QddcLines &lines) {
        heard_at = millis();
        if (Serial.available() >= BACKLOG) {  // bytes after these may be lost, from within a number
            for (uint8_t k = 0; k < BACKLOG; k++) Serial.read();
            size = 1, headless = true;
            return COMMAND_NONE;
        }
        for (uint8_t k = 0; k < 16; k++) {
            int letter = Serial.read();
            if (letter < 0) break;
            if (letter == '\n' || letter == '\r') return end_line(lines);
            if (letter >= 'A' && letter <= 'Z') letter += 'a' - 'A';
            if (size < LONGEST) line[size] = letter == '\t' ? ' ' : letter ? letter : '?';
            if (size <= LONGEST) size++;
        }
        return COMMAND_NONE;
    }

    // Drop a line that was never ended, so that it does not become the start of the next one.
    void expire(QddcLines &lines) {
        if (!size && !headless) return;
        if (!heard_at) heard_at = millis();
        if (millis() - heard_at < (headless ? QUIET_MS : PAUSE_MS)) return;
        if (size) lines.tell(SAY_HALF_LINE, 0);
        size = 0, headless = false;
    }

  private:
    static const uint8_t LONGEST = 8 + 16 * QDDC_SENSORS;
    static const uint8_t BACKLOG = 63;  // all that an AVR's core holds
    // After this long with no byte, a line is taken to be over, or one that is typed to be given up.
    static const uint16_t QUIET_MS = 20, PAUSE_MS = 3000;

    uint8_t end_line(QddcLines &lines) {
        uint8_t length = size;
        bool whole = !headless;
        size = 0, headless = false;
        if (!length) return COMMAND_NONE;
        if (!whole) return refuse(lines, SAY_HALF_LINE, 0);
        if (length > LONGEST) return refuse(lines, SAY_TOO_LONG, 0);
        while (length && line[length - 1] == ' ') length--;
        line[length] = '\0';
        const char *at = line;
        while (*at == ' ') at++;
        if (!*at) return COMMAND_NONE;
        if (!strcmp(at, "stop")) return COMMAND_STOP;
        if (!strcmp(at, "start")) return COMMAND_START;
        if (!strcmp(at, "restart")) return COMMAND_RESTART;
        if (!strncmp(at, "set ", 4)) at += 4;
        for (uint8_t j = 0; j < QDDC_SENSORS; j++) {
            if (!read_number(at, numbers[j])) return refuse(lines, SAY_UNKNOWN, 0);
        }
        if (*at) return refuse(lines, SAY_UNKNOWN, 0);
        for (uint8_t j = 0; j < QDDC_SENSORS; j++) {
            if (numbers[j] < from_flash(&REACH[j][0]) || numbers[j] > from_flash(&REACH[j][1])) {
                return refuse(lines, SAY_OUT_OF_REACH, j);
            }
        }
        return COMMAND_SET;
    }

    static uint8_t refuse(QddcLines &lines, const char *why, uint8_t output) {
        lines.tell(why, output);
        return COMMAND_NONE;
    }

    // A plain decimal number up to a space or the end. strtod is slower, and takes "nan".
    static bool read_number(const char *&at, double &number) {
        while (*at == ' ') at++;
        bool negative = *at == '-', pointed = false, any = false;
        if (negative || *at == '+') at++;
        uint32_t digits = 0;
        double scale = 1;
        for (; *at && *at != ' '; at++) {
            if (*at == '.' && !pointed) {
                pointed = true;
                continue;
            }
            if (*at < '0' || *at > '9') return false;
            any = true;
            if (digits < 100000000UL) {
                digits = 10 * digits + (*at - '0');
                if (pointed) scale *= 10;
            } else if (!pointed) {
                return false;
            }
        }
        number = negative ? -(digits / scale) : digits / scale;
        return any;
    }

    char line[LONGEST + 1];
    uint8_t size = 0;
    bool headless = true;  // the start of this line may be lost, as it is in a reset
    uint32_t heard_at = 0;
};
