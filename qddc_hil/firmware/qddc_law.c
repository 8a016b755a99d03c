#include "qddc_law.h"

/* Where each field of one input starts. Its gains are followed by its ratios. */
enum { SHIFT, FRACTION, LEVELS, CENTER = 4, TOP = 6, UP = 10, DOWN = 14, BIAS = 18, GAINS = 22 };

/* Macros, since calls would take most of a step's time on an 8-bit chip. */
#define WORD(at) ((uint16_t)((at)[0] | (uint16_t)(at)[1] << 8))
#define LONG(at) (WORD(at) | (uint32_t)WORD((at) + 2) << 16)

/* product is a * b, and plus_upper adds a * b / 2^16 to a sum. */
#ifdef __AVR_HAVE_MUL__
/* avr-gcc calls a library routine for each product, and runs out of registers if it merges the
 * functions of a step. Together that would double its time. */
#define APART __attribute__((noinline))
#define MULTIPLY(to, a, b)                                                                   \
    "mul %A" a ",%A" b "\n movw %A" to ",r0\n mul %B" a ",%B" b "\n movw %C" to ",r0\n"      \
    "mul %A" a ",%B" b "\n add %B" to ",r0\n adc %C" to ",r1\n clr r1\n adc %D" to ",r1\n"   \
    "mul %B" a ",%A" b "\n add %B" to ",r0\n adc %C" to ",r1\n clr r1\n adc %D" to ",r1\n"

static inline __attribute__((always_inline)) uint32_t product(uint16_t a, uint16_t b) {
    uint32_t result;
    __asm__(MULTIPLY("0", "1", "2") : "=&r"(result) : "r"(a), "r"(b));
    return result;
}

static inline __attribute__((always_inline)) uint32_t plus_upper(uint32_t sum, uint16_t a,
                                                                 uint16_t b) {
    uint32_t part;
    __asm__(MULTIPLY("1", "2", "3") "add %A0,%C1\n adc %B0,%D1\n adc %C0,r1\n adc %D0,r1"
            : "+r"(sum), "=&r"(part) : "r"(a), "r"(b));
    return sum;
}
#else
#define APART
static uint32_t product(uint16_t a, uint16_t b) { return (uint32_t)a * b; }

static uint32_t plus_upper(uint32_t sum, uint16_t a, uint16_t b) {
    return sum + (product(a, b) >> 16);
}
#endif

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
        largest += ((magnitude((uint32_t)WORD(gain + 2) << 16) >> 16) + 1) * UINT16_MAX;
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

/* z = bias + the sum of gain * code / 2^16, in two's complement. */
static APART uint32_t gain_sum(const uint8_t *input, const uint16_t *codes, uint8_t sensors) {
    uint32_t z = LONG(input + BIAS);
    for (const uint8_t *gain = input + GAINS; sensors--; gain += 4) {
        uint16_t code = *codes++;
        z = plus_upper(z + product(WORD(gain + 2), code), WORD(gain), code);
        if (gain[3] >> 7) z -= (uint32_t)code << 16; /* the gain is negative */
    }
    return z;
}

/* size * 2^shift, or top if that is less. */
static uint32_t widened(uint32_t size, uint8_t shift, uint32_t top) {
    for (; shift >= 8; shift = (uint8_t)(shift - 8), size <<= 8) {
        if ((uint8_t)(size >> 24)) return top;
    }
    for (; shift; shift--, size <<= 1) {
        if (size > INT32_MAX) return top;
    }
    return size < top ? size : top;
}

/* A level is its own upper edge, so this is a binary search for the last one that is not below
 * size. The one after the last real level marks the dead zone, for which this returns 0. */
static APART uint32_t search(uint32_t level, uint32_t size, const uint8_t *ratio, uint16_t left) {
    uint16_t stride = 1;
    for (uint16_t half = left >> 1; stride <= half; stride = (uint16_t)(stride << 1)) ratio += 4;
    for (; stride; stride >>= 1, ratio -= 4) {
        if (stride > left) continue;
        /* level * ratio / 2^32, from three 16-bit products */
        uint16_t upper = (uint16_t)(level >> 16), high = WORD(ratio + 2);
        uint32_t lower = plus_upper(product(upper, high), (uint16_t)level, high);
        lower = plus_upper(lower, upper, WORD(ratio));
        if (size <= lower) {
            level = lower;
            left = (uint16_t)(left - stride);
        }
    }
    return left ? level : 0;
}

static APART uint16_t output(const uint8_t *input, const uint8_t *ratios, uint32_t z) {
    uint32_t top = LONG(input + TOP), size = widened(magnitude(z), input[SHIFT], top);
    bool negative = z > INT32_MAX;
    if (WORD(input + LEVELS)) {
        size = search(top, size, ratios, WORD(input + LEVELS));
        if (!size) return WORD(input + CENTER);
    }
    const uint8_t *addend = input + (negative ? DOWN : UP);
    uint16_t swing = (uint16_t)((size + LONG(addend)) >> 16);
    swing = (uint16_t)(swing >> (input[FRACTION] - 16));
    return (uint16_t)(WORD(input + CENTER) + (negative ? -swing : swing));
}

APART void qddc_law_step(const uint8_t *law, const uint16_t *codes, uint16_t *outputs) {
    const uint8_t *input = law + 3;
    for (uint8_t left = law[2]; left;) {
        const uint8_t *ratios = input + GAINS + 4 * law[1];
        *outputs++ = output(input, ratios, gain_sum(input, codes, law[1]));
        if (--left) input = ratios + 4 * bit_length(WORD(input + LEVELS));
    }
}
