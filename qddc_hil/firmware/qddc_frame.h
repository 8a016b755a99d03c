/* The protocol's lines: a letter, fields, '*', and a CRC. The core's own; a port needs none of it. */
#ifndef QDDC_FRAME_H
#define QDDC_FRAME_H

#include "qddc_core.h"

#define QDDC_FIELDS (QDDC_TRACKS && QDDC_DRIVES > 1 ? 3 + 2 * QDDC_INPUTS : 4 + QDDC_INPUTS)

typedef struct {
    char letter;
    uint8_t count;
    uint32_t field[QDDC_FIELDS];
    const uint8_t *chunk; /* the bytes of a W frame's last field, which is not counted */
    uint8_t chunk_size;
} qddc_frame;

/* Parse a line without its '\n'. A chunk is decoded in place. Returns false for a bad line. */
bool qddc_parse(uint8_t *line, uint8_t size, qddc_frame *frame);

/* Build one frame, and hand it to qddc_hook_send at its end. */
void qddc_start(char letter);
void qddc_number(uint32_t value);
void qddc_word(const char *word);
void qddc_end(void);

#endif
