/* A qddc device: the sample clock, the safety rules, the protocol and the uploaded law.
 *
 * A port supplies qddc_config.h and the five hooks, calls qddc_begin once, and then qddc_poll for
 * ever. All of it runs in that one thread, so it needs no locks, and a law changes only between
 * two ticks.
 */
#ifndef QDDC_CORE_H
#define QDDC_CORE_H

#include "qddc_config.h"
#include "qddc_law.h"

#ifdef __cplusplus
extern "C" {
#endif

#if QDDC_SENSORS < 1 || QDDC_SENSORS > 24 || QDDC_INPUTS < 1 || QDDC_INPUTS > 16
#error "the core takes 1 to 24 sensors and 1 to 16 inputs"
#endif

/* A law with integral action moves one drive for each of the first QDDC_DRIVES sensors. Define it in
 * qddc_config.h if further sensors measure disturbances, or if two inputs share a drive. */
#ifndef QDDC_DRIVES
#define QDDC_DRIVES (QDDC_SENSORS == QDDC_INPUTS ? QDDC_INPUTS : 0)
#endif
#if QDDC_DRIVES > QDDC_SENSORS || QDDC_DRIVES > QDDC_INPUTS
#error "each drive needs a sensor and an input"
#endif

/* Whether the device can run such a law. An AVR below a Mega has the RAM for two inputs. To save
 * that RAM, define it as 0 in qddc_config.h. */
#ifndef QDDC_TRACKS
#if defined(__AVR__) && !defined(__AVR_3_BYTE_PC__)
#define QDDC_TRACKS (QDDC_DRIVES && QDDC_INPUTS <= 2)
#define QDDC_MAP_ROOM (QDDC_DRIVES > 1 ? 48 : QDDC_INPUTS > 1 ? QDDC_MAP_BYTES(1, 2) : 68)
#else
#define QDDC_TRACKS (QDDC_DRIVES && QDDC_INPUTS <= 4)
#endif
#endif
/* The bytes for maps, beside the longest law without any. A shorter law leaves them more. */
#ifndef QDDC_MAP_ROOM
#define QDDC_MAP_ROOM QDDC_MAP_BYTES(QDDC_DRIVES, QDDC_INPUTS)
#endif

/* The longest lines taken and sent, with their '\n'. */
#define QDDC_LINE (68 + (QDDC_TRACKS && QDDC_INPUTS > 2 ? 11 : 6) * QDDC_INPUTS)
#define QDDC_REPLY (70 + 6 * QDDC_SENSORS + 9 * QDDC_INPUTS)

/* A free-running count of microseconds, which may wrap. */
uint32_t qddc_hook_micros(void);
/* Read every sensor. */
void qddc_hook_sample(uint16_t *codes);
/* Set every output. The codes are within QDDC_INPUT_BITS. */
void qddc_hook_actuate(const uint16_t *codes);
/* Return the next byte from the host, or -1. It must not wait. */
int qddc_hook_receive(void);
/* Queue one whole line for the host, or drop all of it. It must not wait. */
void qddc_hook_send(const char *line, size_t size);

/* Put the outputs at their safe codes, with no run open. */
void qddc_begin(void);

/* Do the next piece of work: one tick, or one byte. Returns the microseconds for which the caller
 * may now rest, unless a byte arrives. */
uint32_t qddc_poll(void);

#ifdef __cplusplus
}
#endif
#endif
