#include "qddc_law.h"

#include <string.h>

/* Where each field of one input starts. Its gains are followed by its ratios. */
enum { SHIFT, FRACTION, LEVELS, CENTER = 4, TOP = 6, UP = 10, DOWN = 14, BIAS = 18, GAINS = 22 };
/* With integral action: the fields of the whole law, and those in which an input differs. */
enum { COUNT = 2, CHANGES, INPUTS, STRIDE, SHAPING = 7, FIRST = 11 };
enum { TOP_CODE = CENTER, SHRINK = DOWN, REACH = BIAS, WIDEN = GAINS, LIFT, WEIGHT, TERMS };
/* The fields of one actuator's map, and those of each of its pieces. The highest piece is first. */
enum { DRIVE, FALLS, PIECES, MAP };
enum { KNOT, BASE = 2, SLOPE = 4, PIECE = 8 };

/* Macros, since calls would take most of a step's time on an 8-bit chip. */
#define WORD(at) ((uint16_t)((at)[0] | (uint16_t)(at)[1] << 8))
#define LONG(at) (WORD(at) | (uint32_t)WORD((at) + 2) << 16)

/* product is a * b, and plus_upper adds a * b / 2^16 to a sum. plus_times adds a * b / 2^32 for two
 * 32-bit factors, from three 16-bit products: that is never above, and less than 3 below. */
#ifdef __AVR_HAVE_MUL__
/* avr-gcc calls a library routine for each product, and runs out of registers if it merges the
 * functions of a step. Together that would double its time. */
#define APART __attribute__((noinline))
#define WITHIN inline __attribute__((always_inline))
#define MULTIPLY(to, a0, a1, b0, b1)                                                         \
    "mul %" a0 ",%" b0 "\n movw %A" to ",r0\n mul %" a1 ",%" b1 "\n movw %C" to ",r0\n"      \
    "mul %" a0 ",%" b1 "\n add %B" to ",r0\n adc %C" to ",r1\n clr r1\n adc %D" to ",r1\n"   \
    "mul %" a1 ",%" b0 "\n add %B" to ",r0\n adc %C" to ",r1\n clr r1\n adc %D" to ",r1\n"
#define ADD_UPPER "add %A0,%C1\n adc %B0,%D1\n adc %C0,r1\n adc %D0,r1\n"
#define ADD_WHOLE "add %A0,%A1\n adc %B0,%B1\n adc %C0,%C1\n adc %D0,%D1\n"

static WITHIN uint32_t product(uint16_t a, uint16_t b) {
    uint32_t result;
    __asm__(MULTIPLY("0", "A1", "B1", "A2", "B2") : "=&r"(result) : "r"(a), "r"(b));
    return result;
}

static WITHIN uint32_t plus_upper(uint32_t sum, uint16_t a, uint16_t b) {
    uint32_t part;
    __asm__(MULTIPLY("1", "A2", "B2", "A3", "B3") ADD_UPPER
            : "+r"(sum), "=&r"(part) : "r"(a), "r"(b));
    return sum;
}

static WITHIN uint32_t plus_times(uint32_t sum, uint32_t a, uint32_t b) {
    uint32_t part;
    __asm__(MULTIPLY("1", "C2", "D2", "C3", "D3") ADD_WHOLE
            MULTIPLY("1", "A2", "B2", "C3", "D3") ADD_UPPER
            MULTIPLY("1", "C2", "D2", "A3", "B3") ADD_UPPER
            : "+&r"(sum), "=&r"(part) : "r"(a), "r"(b));
    return sum;
}
#else
#define APART
#define WITHIN
static uint32_t product(uint16_t a, uint16_t b) { return (uint32_t)a * b; }

static uint32_t plus_upper(uint32_t sum, uint16_t a, uint16_t b) {
    return sum + (product(a, b) >> 16);
}

static uint32_t plus_times(uint32_t sum, uint32_t a, uint32_t b) {
    uint16_t upper = (uint16_t)(a >> 16), high = (uint16_t)(b >> 16);
    sum = plus_upper(sum + product(upper, high), (uint16_t)a, high);
    return plus_upper(sum, upper, (uint16_t)b);
}
#endif

static WITHIN uint32_t magnitude(uint32_t twos_complement) {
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
static WITHIN uint32_t widened(uint32_t size, uint8_t shift, uint32_t top) {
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
        /* plus_times, in pieces that leave an 8-bit chip enough registers here */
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

/* The law with integral action. An input has this many gains on each channel: on its newest change,
 * and then on its x. */
static WITHIN uint8_t terms_of(const uint8_t *law) {
    return (uint8_t)(law[CHANGES] + law[INPUTS] + 2);
}

static WITHIN const uint8_t *ratios_of(const uint8_t *law, const uint8_t *input) {
    return input + TERMS + 4 * law[COUNT] * terms_of(law);
}

static const uint8_t *after(const uint8_t *law, const uint8_t *input) {
    return ratios_of(law, input) + 4 * bit_length(WORD(input + LEVELS));
}

static bool track_fits(const uint8_t *input, const uint8_t *ratios) {
    /* No entry is above 2^31 in size, so z is at most half of this sum, with room for its cuts. */
    uint32_t sum = UINT16_MAX;
    for (const uint8_t *gain = input + TERMS; gain < ratios; gain += 4) {
        uint32_t size = magnitude(LONG(gain));
        if (size > UINT32_MAX - sum) return false;
        sum += size;
    }
    if ((input[SHIFT] | input[FRACTION] | input[WIDEN] | input[LIFT] | input[WEIGHT]) > 31) {
        return false;
    }
    return input[FRACTION] >= 16 && LONG(input + UP) <= UINT32_MAX - LONG(input + TOP);
}

static const uint8_t *channel_at(const uint8_t *law, uint8_t k) {
    const uint8_t *input = law + FIRST;
    while (k--) input = after(law, input);
    return input;
}

uint16_t qddc_track_top(const uint8_t *law, uint8_t k) {
    const uint8_t *input = channel_at(law, k);
    return WORD(input + TOP_CODE);
}

const uint8_t *qddc_track_maps(const uint8_t *law) { return channel_at(law, law[COUNT]); }

/* How far a piece takes its actuator from its base, to the nearest code. */
static WITHIN uint32_t rise(const uint8_t *piece, uint16_t drive) {
    uint16_t along = (uint16_t)(drive - WORD(piece + KNOT));
    uint32_t fraction = product(WORD(piece + SLOPE), along) + 0x8000;
    return product(WORD(piece + SLOPE + 2), along) + (fraction >> 16);
}

/* Whether the pieces cover a drive from its last code down to 0, within the actuator's codes. */
static bool map_fits(const uint8_t *map, uint16_t last, uint16_t top_code) {
    const uint8_t *piece = map + MAP;
    for (uint8_t left = map[PIECES]; left--; piece += PIECE) {
        uint16_t knot = WORD(piece + KNOT), base = WORD(piece + BASE);
        if (knot > last || base > top_code) return false;
        if (rise(piece, last) > (map[FALLS] ? base : (uint16_t)(top_code - base))) return false;
        if (!knot) return !left;
        last = (uint16_t)(knot - 1);
    }
    return false;
}

static bool maps_fit(const uint8_t *law, const uint8_t *end, const uint16_t *top_codes) {
    const uint8_t *map = qddc_track_maps(law);
    for (uint8_t k = 0; k < law[1]; k++, map += MAP + PIECE * map[PIECES]) {
        if (end - map < MAP || end - map < MAP + PIECE * map[PIECES]) return false;
        if (map[DRIVE] >= law[COUNT] || map[FALLS] > 1 || map[PIECES] > QDDC_PIECES) return false;
        if (!map_fits(map, qddc_track_top(law, map[DRIVE]), top_codes[k])) return false;
    }
    return map == end;
}

APART void qddc_map(const uint8_t *map, uint8_t actuators, const uint16_t *drives,
                    uint16_t *outputs) {
    for (;; map += MAP + PIECE * map[PIECES]) {
        uint16_t drive = drives[map[DRIVE]];
        const uint8_t *piece = map + MAP;
        while (drive < WORD(piece + KNOT)) piece += PIECE;
        uint16_t risen = (uint16_t)rise(piece, drive);
        *outputs++ = (uint16_t)(WORD(piece + BASE) + (map[FALLS] ? -risen : risen));
        if (!--actuators) break;
    }
}

bool qddc_track_check(const uint8_t *law, size_t size, uint8_t count, uint8_t actuators,
                      const uint16_t *top_codes) {
    if (size < FIRST + 2) return false;
    bool mapped = law[0] == QDDC_MAPPED_VERSION;
    if (!mapped && (law[0] != QDDC_TRACK_VERSION || count != actuators)) return false;
    if (law[1] != actuators || law[COUNT] != count) return false;
    if (!law[CHANGES] || !law[INPUTS] || law[CHANGES] + law[INPUTS] > QDDC_HISTORY) return false;
    if (!WORD(law + STRIDE)) return false;

    const uint8_t *input = law + FIRST, *end = law + size - 2;
    for (uint8_t k = 0; k < count; k++, input = after(law, input)) {
        if (end - input < TERMS) return false;
        uint8_t bits = bit_length(WORD(input + LEVELS));
        if (bits > QDDC_LADDER_BITS) return false;
        if (end - input < TERMS + 4 * (count * terms_of(law) + bits)) return false;
        if (!track_fits(input, ratios_of(law, input))) return false;
        if (!mapped && WORD(input + TOP_CODE) != top_codes[k]) return false;
    }
    return mapped ? maps_fit(law, end, top_codes) : input == end;
}

bool qddc_track_follows(const uint8_t *law, const uint8_t *old) {
    if (memcmp(law, old, SHAPING)) return false;
    const uint8_t *ours = law + FIRST, *theirs = old + FIRST;
    for (uint8_t left = law[COUNT]; left--; ours = after(law, ours), theirs = after(old, theirs)) {
        if (ours[WIDEN] != theirs[WIDEN] || ours[WEIGHT] != theirs[WEIGHT]) return false;
        if (WORD(ours + TOP_CODE) != WORD(theirs + TOP_CODE)) return false;
    }
    return true;
}

/* value * 2^shift. An 8-bit chip shifts by one bit at a time, but moves a byte at once. */
static WITHIN uint32_t shifted(uint32_t value, uint8_t shift) {
    if (shift & 16) value <<= 16;
    if (shift & 8) value <<= 8;
    return value << (shift & 7);
}

/* sum + gain * entry / 2^32 for each of the entries, which are signed like the gains. */
static APART uint32_t weighed(uint32_t sum, const uint8_t *gain, const uint32_t *entry,
                              uint8_t count) {
    do {
        uint32_t a = *entry++, b = LONG(gain);
        sum = plus_times(sum, a, b);
        /* A negative factor was taken as 2^32 more than it is. */
        if (a >> 31) sum -= b;
        if (b >> 31) sum -= a;
        gain += 4;
    } while (--count);
    return sum;
}

uint16_t qddc_track_start(const uint8_t *law, qddc_channel *channels, const uint16_t *codes,
                          const uint16_t *inputs) {
    const uint8_t *input = law + FIRST;
    uint16_t stride = WORD(law + STRIDE);
    for (uint8_t k = 0; k < law[COUNT]; k++, input = after(law, input)) {
        qddc_channel *channel = channels + k;
        memset(channel->x, 0, sizeof channel->x);
        channel->carry = channel->push = 0;
        channel->count = (uint16_t)(stride - 1);
        channel->sum = product(codes[k], channel->count);
        channel->shaped = channel->last = (channel->sum + codes[k]) << input[WIDEN];
        channel->input = inputs[k];
    }
    return stride;
}

/* Put the latest control step into the history. What a limit cut off is dropped. */
static APART void remember(const uint8_t *law, const uint8_t *input, qddc_channel *channel) {
    uint32_t move = shifted(channel->swing, input[WEIGHT]);
    uint32_t size = magnitude(channel->z), carry = 0;
    if (!channel->clamped && size <= LONG(input + REACH)) carry = shifted(size, input[LIFT]) - move;
    if (channel->z >> 31) {
        move = 0u - move;
        carry = 0u - carry;
    }
    channel->carry = carry;
    uint32_t *moves = channel->x + QDDC_MOVES;
    for (uint32_t *at = channel->x + (terms_of(law) - 2); at > moves; at--) *at = at[-1];
    if (law[INPUTS] > 1) *moves = move;
    if (law[CHANGES] > 1) moves[law[INPUTS] - 1] = channel->change;
    channel->shaped += channel->x[QDDC_PULL];
    channel->last += channel->change;
    channel->sum = 0;
    channel->count = 0;
}

static APART void shape(const uint8_t *law, qddc_channel *channel) {
    uint32_t lag = channel->setpoint - channel->shaped;
    uint32_t pull = plus_times(0, magnitude(lag), LONG(law + SHAPING));
    if (lag >> 31) pull = 0u - pull;
    channel->x[QDDC_PULL] = pull;
    channel->x[QDDC_GAP] = channel->last - channel->shaped - pull;
    /* A push is cut short where the sum would overflow. */
    uint32_t sum = channel->carry + channel->push;
    uint8_t sign = (uint8_t)(sum >> 24), pushed = (uint8_t)(channel->push >> 24);
    if ((sign ^ pushed) & (sign ^ (uint8_t)(channel->carry >> 24)) & 0x80) {
        sum = pushed & 0x80 ? UINT32_C(1) << 31 : INT32_MAX;
    }
    channel->x[QDDC_CARRY] = sum;
}

APART void qddc_track_prepare(const uint8_t *law, qddc_channel *channels, uint8_t count) {
    const uint8_t *input = law + FIRST;
    qddc_channel *channel = channels;
    if (channels->count == WORD(law + STRIDE)) {
        for (uint8_t left = count;; input = after(law, input)) {
            remember(law, input, channel++);
            if (!--left) break;
        }
    }
    if (channels->count + 1u != WORD(law + STRIDE)) return;

    channel = channels;
    for (uint8_t left = count; left--;) shape(law, channel++);
    input = law + FIRST;
    channel = channels;
    for (uint8_t left = count;; input = after(law, input)) {
        const uint8_t *gains = input + TERMS + 4;
        const qddc_channel *other = channels;
        uint32_t z = 0;
        for (uint8_t others = count; others--; gains += 4 * terms_of(law)) {
            z = weighed(z, gains, other++->x, (uint8_t)(terms_of(law) - 1));
        }
        channel++->z = z;
        if (!--left) break;
    }
}

/* The size of z in the ladder's units, up to its top. */
static APART uint32_t ladder_size(const uint8_t *input, uint32_t z) {
    uint32_t size = plus_times(0, magnitude(z), LONG(input + SHRINK));
    return widened(size, input[SHIFT], LONG(input + TOP));
}

/* Move an input by a level, as far as its limits allow. */
static APART void move(const uint8_t *input, qddc_channel *channel, uint32_t level) {
    uint16_t swing = level ? (uint16_t)((level + LONG(input + UP)) >> 16) : 0;
    if (input[FRACTION] & 8) swing >>= 8;
    swing = (uint16_t)(swing >> (input[FRACTION] & 7));
    bool negative = (uint8_t)(channel->z >> 24) > 127;
    uint16_t room = channel->input;
    if (!negative) room = (uint16_t)(WORD(input + TOP_CODE) - room);
    channel->clamped = swing > room;
    if (swing > room) swing = room;
    channel->swing = swing;
    channel->input = (uint16_t)(negative ? channel->input - swing : channel->input + swing);
}

APART uint16_t qddc_track_step(const uint8_t *law, qddc_channel *channels, uint8_t count,
                               const uint16_t *codes, uint16_t *outputs) {
    bool due = ++channels->count == WORD(law + STRIDE);
    const uint8_t *input = law + FIRST;
    qddc_channel *channel = channels;
    for (uint8_t left = count;; input = after(law, input), channel++) {
        channel->sum += *codes++;
        channel->change = shifted(channel->sum, input[WIDEN]) - channel->last;
        if (!--left) break;
    }
    input = law + FIRST;
    channel = channels;
    for (uint8_t left = count;; input = after(law, input), channel++) {
        if (due) {
            const uint8_t *gain = input + TERMS;
            const qddc_channel *other = channels;
            for (uint8_t others = count; others--; gain += 4 * terms_of(law)) {
                channel->z = weighed(channel->z, gain, &other++->change, 1);
            }
            uint32_t level = ladder_size(input, channel->z);
            uint16_t levels = WORD(input + LEVELS);
            if (levels) level = search(LONG(input + TOP), level, gain, levels);
            move(input, channel, level);
        }
        *outputs++ = channel->input;
        if (!--left) break;
    }
    return due ? 0 : channels->count;
}
