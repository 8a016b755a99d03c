/* The certified law in integers, from sensor codes to actuator codes.
 *
 * A law is the bytes that qddc compiled from a controller. It runs where it lies, with no heap and
 * no floating point. controllers/board_law.py is its twin in Python.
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

/* CRC-16/CCITT-FALSE, one byte at a time. Start from 0xFFFF. */
uint16_t qddc_crc(uint16_t crc, uint8_t byte);

/* Whether the bytes are a whole law for these channels, whose sums cannot overflow and whose
 * outputs stay within top_codes, whatever the sensors give. */
bool qddc_law_check(const uint8_t *law, size_t size, uint8_t sensors, uint8_t actuators,
                    const uint16_t *top_codes);

/* Run a law that passed the check. */
void qddc_law_step(const uint8_t *law, const uint16_t *codes, uint16_t *outputs);

#ifdef __cplusplus
}
#endif
#endif
