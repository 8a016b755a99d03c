/* The certified law in integers, from sensor codes to actuator codes.
 *
 * A law is the bytes that qddc compiled from a controller. It runs where it lies, with no heap and
 * no floating point. Its twins in Python are controllers/board_law.py and, for a law with integral
 * action, controllers/board_tracker.py.
 */
#ifndef QDDC_LAW_H
#define QDDC_LAW_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define QDDC_LAW_VERSION 1
#define QDDC_LADDER_BITS 10 /* up to 1023 levels a side */

/* The most bytes that a law for n sensors and m actuators takes. */
#define QDDC_LAW_BYTES(n, m) (5 + (m) * (22 + 4 * (n) + 4 * QDDC_LADDER_BITS))

/* CRC-16/CCITT-FALSE, one byte at a time. Start from 0xFFFF. A law ends in the CRC of its other
 * bytes. The checks below leave that to the caller, who can work it out as they arrive. */
uint16_t qddc_crc(uint16_t crc, uint8_t byte);

/* Whether the bytes are a whole law for these channels, whose sums cannot overflow and whose
 * outputs stay within top_codes, whatever the sensors give. */
bool qddc_law_check(const uint8_t *law, size_t size, uint8_t sensors, uint8_t actuators,
                    const uint16_t *top_codes);

/* Run a law that passed the check. */
void qddc_law_step(const uint8_t *law, const uint16_t *codes, uint16_t *outputs);

/* A law with integral action has a memory, and moves one drive for each of its sensors. A drive is
 * an actuator, unless the law has maps from its drives to the actuators. */
#define QDDC_TRACK_VERSION 2
#define QDDC_MAPPED_VERSION 3
#define QDDC_PIECES 11 /* the most in one drive's map */
#define QDDC_HISTORY 14 /* the largest sum of its two orders */
#define QDDC_TRACK_BYTES(m) \
    (13 + (m) * (25 + 4 * (m) * (QDDC_HISTORY + 2) + 4 * QDDC_LADDER_BITS))
/* The most that the maps from d drives to m actuators add. */
#define QDDC_MAP_BYTES(d, m) (3 * (m) + 8 * (QDDC_PIECES * (d) + 2 * ((m) - (d))))

enum { QDDC_GAP, QDDC_PULL, QDDC_CARRY, QDDC_MOVES };

/* The memory of one sensor and its drive. Signed numbers are in two's complement. The caller sets
 * the setpoint, which is below 2^31, and the push that the next control step adds to the carry. */
typedef struct {
    uint32_t setpoint, push, shaped, carry, sum, last, change, z;
    uint16_t input, swing;
    uint16_t count; /* the samples in the sum; only the first channel keeps it */
    bool clamped;   /* a limit cut the swing short */
    uint32_t x[QDDC_HISTORY + 1]; /* as in the enum; the moves are followed by the older changes */
} qddc_channel;

/* Whether the bytes are a whole law for count drives and these actuators, whose sums cannot
 * overflow and whose outputs stay within top_codes. */
bool qddc_track_check(const uint8_t *law, size_t size, uint8_t count, uint8_t actuators,
                      const uint16_t *top_codes);

/* The largest code of drive k. */
uint16_t qddc_track_top(const uint8_t *law, uint8_t k);

/* Where the maps begin, in a law that has them. */
const uint8_t *qddc_track_maps(const uint8_t *law);

/* From the codes of the drives to those of the actuators. */
void qddc_map(const uint8_t *maps, uint8_t actuators, const uint16_t *drives, uint16_t *outputs);

/* Whether a law can take over the memory of the old one. */
bool qddc_track_follows(const uint8_t *law, const uint8_t *old);

/* Fill the memory as for a plant at rest. The next sample is a control step. Returns the stride. */
uint16_t qddc_track_start(const uint8_t *law, qddc_channel *channels, const uint16_t *codes,
                          const uint16_t *inputs);

/* Do all of the work that does not need the next sample. Call it after the start, after each step,
 * and again after a change of the setpoint, the push or the law. The count of channels is the
 * law's; as a constant, it lets the compiler drop loops. */
void qddc_track_prepare(const uint8_t *law, qddc_channel *channels, uint8_t count);

/* Take one sample, and give the drives' codes. Returns the samples since the latest control step,
 * so 0 if this is one. */
uint16_t qddc_track_step(const uint8_t *law, qddc_channel *channels, uint8_t count,
                         const uint16_t *codes, uint16_t *outputs);

#ifdef __cplusplus
}
#endif
#endif
