#include "qddc_law.h"

/* Where each field of one input starts. Its gains are followed by its ratios. */
enum { SHIFT, FRACTION, LEVELS, CENTER = 4, TOP = 6, UP = 10, DOWN = 14, BIAS = 18, GAINS = 22 };

/* Macros, since calls would take most of a step's time on an 8-bit chip. */
#define WORD(at) ((uint16_t)((at)[0] | (uint16_t)(at)[1] << 8))
#define LONG(at) (WORD(at) | (uint32_t)WORD((at) + 2) << 16)

/* avr-gcc would widen both halves of a 32-bit value again, and multiply at half the speed. The
 * empty statement hides where they came from. */
static inline uint32_t product(uint16_t a, uint16_t b) {
#ifdef __AVR__
    __asm__("" : "+r"(a), "+r"(b));
#endif
    return (uint32_t)a * b;
}

/* Conversions that C99 defines for every value. They compile to nothing. */
static int16_t signed_word(uint16_t word) {
    return word > INT16_MAX ? (int16_t)(-(int16_t)(uint16_t)~word - 1) : (int16_t)word;
}

static uint32_t magnitude(uint32_t twos_complement) {
    return twos_complement >> 31 ? 0u - twos_complement : twos_complement;
}

static uint8_t bit_length(uint16_t value) {
    uint8_t bits = 0;
    for (; value; value >>= 1) bits++;
    return bits;
}

uint16_t qddc_crc(uint16_t crc, uint8_t byte) {
    uint8_t mixed = (uint8_t)(crc >> 8 ^ byte);
    mixed ^= (uint8_t)(mixed >> 4);
    return (uint16_t)(crc << 8 ^ (uint16_t)mixed << 12 ^ (uint16_t)mixed << 5 ^ mixed);
}

static bool input_fits(const uint8_t *input, uint8_t sensors, uint16_t top_code) {
    uint32_t largest = magnitude(LONG(input + BIAS));
    for (const uint8_t *gain = input + GAINS; sensors--; gain += 4) {
        if (largest > INT32_MAX) return false;
        largest += (magnitude((uint32_t)(int32_t)signed_word(WORD(gain + 2))) + 1) * UINT16_MAX;
    }
    if (largest > INT32_MAX) return false;
    if (input[SHIFT] > 31 || input[FRACTION] < 16 || input[FRACTION] > 31) return false;

    uint32_t top = LONG(input + TOP), up = LONG(input + UP), down = LONG(input + DOWN);
    uint32_t addend = up > down ? up : down;
    if (addend > UINT32_MAX - top) return false;
    uint32_t swing = (top + addend) >> input[FRACTION], center = WORD(input + CENTER);
    return swing <= center && center + swing <= top_code;
}

bool qddc_law_check(const uint8_t *law, size_t size, uint8_t sensors, uint8_t actuators,
                    const uint16_t *top_codes) {
    if (size < 5) return false;
    size -= 2;
    uint16_t crc = 0xFFFF;
    for (size_t at = 0; at < size; at++) crc = qddc_crc(crc, law[at]);
    if (crc != WORD(law + size)) return false;
    if (law[0] != QDDC_LAW_VERSION || law[1] != sensors || law[2] != actuators) return false;

    size_t at = 3;
    for (uint8_t k = 0; k < actuators; k++) {
        if (size - at < GAINS) return false;
        uint8_t bits = bit_length(WORD(law + at + LEVELS));
        size_t length = GAINS + 4 * ((size_t)sensors + bits);
        if (bits > QDDC_LADDER_BITS || size - at < length) return false;
        if (!input_fits(law + at, sensors, top_codes[k])) return false;
        at += length;
    }
    return at == size;
}

/* level * ratio / 2^32, from three 16-bit products. */
static uint32_t scaled(uint32_t level, const uint8_t *ratio) {
    uint16_t a = (uint16_t)(level >> 16), b = (uint16_t)level;
    uint16_t c = WORD(ratio + 2), d = WORD(ratio);
    return product(a, c) + (product(a, d) >> 16) + (product(b, c) >> 16);
}

/* Return the level for size = |z|. A level is its own upper edge, so this is a binary search for the
 * last one that is not below size. The one after the last real level marks the dead zone. */
static uint32_t ladder(uint32_t size, uint32_t level, uint16_t levels, uint8_t bits,
                       const uint8_t *past_ratios, bool *dead) {
    uint16_t left = levels;
    for (uint16_t stride = (uint16_t)(1u << bits); stride >>= 1;) {
        past_ratios -= 4;
        if (stride > left) continue;
        uint32_t lower = scaled(level, past_ratios);
        if (size <= lower) {
            level = lower;
            left = (uint16_t)(left - stride);
        }
    }
    *dead = left == 0;
    return level;
}

#ifdef __AVR__
__attribute__((noinline)) /* so that an emulator can time it */
#endif
void qddc_law_step(const uint8_t *law, const uint16_t *codes, uint16_t *outputs) {
    const uint8_t *at = law + 3;
    for (uint8_t k = 0; k < law[2]; k++) {
        const uint8_t *input = at;
        uint32_t z = LONG(input + BIAS); /* in two's complement */
        at += GAINS;
        for (uint8_t j = 0; j < law[1]; j++, at += 4) {
            z += (uint32_t)((int32_t)signed_word(WORD(at + 2)) * codes[j]);
            z += product(WORD(at), codes[j]) >> 16;
        }

        uint32_t top = LONG(input + TOP), level = magnitude(z);
        level = level > top >> input[SHIFT] ? top : level << input[SHIFT];
        uint16_t levels = WORD(input + LEVELS), center = WORD(input + CENTER);
        uint8_t bits = bit_length(levels);
        bool dead = false;
        at += 4 * bits;
        if (levels) level = ladder(level, top, levels, bits, at, &dead);

        bool negative = z >> 31;
        level += LONG(input + (negative ? DOWN : UP));
        uint16_t swing = dead ? 0 : (uint16_t)((uint16_t)(level >> 16) >> (input[FRACTION] - 16));
        outputs[k] = (uint16_t)(negative ? center - swing : center + swing);
    }
}
