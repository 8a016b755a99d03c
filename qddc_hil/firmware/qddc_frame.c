#include "qddc_frame.h"

#include "qddc_stored.h"

static char out[QDDC_REPLY];
static size_t out_size;

/* Return a capital hexadecimal digit's value, or 16 for any other byte. */
static uint8_t nibble(uint8_t digit) {
    if (digit >= '0' && digit <= '9') return (uint8_t)(digit - '0');
    return digit >= 'A' && digit <= 'F' ? (uint8_t)(digit - 'A' + 10) : 16;
}

static bool unhex(const uint8_t *digits, uint8_t *bytes, uint8_t count) {
    for (; count--; digits += 2) {
        uint8_t high = nibble(digits[0]), low = nibble(digits[1]);
        if ((high | low) > 15) return false;
        *bytes++ = (uint8_t)(high << 4 | low);
    }
    return true;
}

static uint16_t crc_of(const uint8_t *bytes, size_t size) {
    uint16_t crc = 0xFFFF;
    while (size--) crc = qddc_crc(crc, *bytes++);
    return crc;
}

bool qddc_parse(uint8_t *line, uint8_t size, qddc_frame *frame) {
    uint8_t crc[2];
    if (size && line[size - 1] == '\r') size--;
    if (size < 6 || line[size - 5] != '*' || !unhex(line + size - 4, crc, 2)) return false;
    size = (uint8_t)(size - 5);
    if (crc_of(line, size) != ((uint16_t)crc[0] << 8 | crc[1])) return false;

    frame->letter = (char)line[0];
    frame->count = frame->chunk_size = 0;
    for (uint8_t at = 1; at < size;) {
        if (line[at++] != ' ' || frame->count == QDDC_FIELDS) return false;
        if (frame->letter == 'W' && frame->count == 3) {
            frame->chunk = line + at;
            frame->chunk_size = (uint8_t)((size - at) / 2);
            return (size - at) % 2 == 0 && unhex(line + at, line + at, frame->chunk_size);
        }
        uint32_t value = 0;
        uint8_t digits = 0;
        for (; at < size && line[at] != ' '; at++) {
            uint8_t digit = (uint8_t)(line[at] - '0');
            if (digit > 9 || ++digits > 10 || value > UINT32_MAX / 10) return false;
            value = value * 10 + digit;
            if (value < digit) return false; /* it wrapped */
        }
        if (!digits) return false;
        frame->field[frame->count++] = value;
    }
    return true;
}

static void put(char byte) {
    if (out_size < sizeof out) out[out_size++] = byte;
}

void qddc_start(char letter) {
    out_size = 0;
    put(letter);
}

/* By subtraction: a 32-bit division takes an 8-bit chip 40 us a digit. */
void qddc_number(uint32_t value) {
    static const QDDC_STORED uint32_t powers[] = {
        1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000, 1000000000};
    uint8_t places = 1;
    while (places < 10 && powers[places] <= value) places++;
    put(' ');
    while (places--) {
        uint32_t power = powers[places];
        char digit = '0';
        for (; value >= power; value -= power) digit++;
        put(digit);
    }
}

void qddc_word(const char *word) {
    put(' ');
    while (*word) put(*word++);
}

void qddc_end(void) {
    uint16_t crc = crc_of((const uint8_t *)out, out_size);
    put('*');
    for (uint8_t left = 4; left--; crc = (uint16_t)(crc << 4)) {
        uint8_t digit = (uint8_t)(crc >> 12);
        put((char)(digit < 10 ? '0' + digit : 'A' - 10 + digit));
    }
    put('\n');
    qddc_hook_send(out, out_size);
}
