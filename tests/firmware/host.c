/* The core on a PC, with a clock of its own. It obeys a script on standard input:
 *
 *   F size, newline, bytes   bytes from the host
 *   T readings...            wait for the next tick, if a run is open
 *   D us                     the chip stalls
 *   S us                     sampling takes this long from now on
 *
 * It prints what the core sends, "= outputs" after each order, and on standard error the times of
 * each tick's sampling and actuation.
 */
#include <stdio.h>
#include <stdlib.h>

#include "qddc_core.h"

static uint32_t now = UINT32_MAX - 2500000; /* it wraps in every script of a few ticks */
static uint32_t sampling_time, sampled_at, actuated_at;
static unsigned readings[QDDC_SENSORS], outputs[QDDC_INPUTS], unread, ticks;

uint32_t qddc_hook_micros(void) { return now++; }

void qddc_hook_sample(uint16_t *codes) {
    for (int j = 0; j < QDDC_SENSORS; j++) codes[j] = (uint16_t)readings[j];
    sampled_at = now;
    now += sampling_time;
    ticks++;
}

void qddc_hook_actuate(const uint16_t *codes) {
    for (int k = 0; k < QDDC_INPUTS; k++) outputs[k] = codes[k];
    actuated_at = now;
}

int qddc_hook_receive(void) { return unread ? (unread--, getchar()) : -1; }

void qddc_hook_send(const char *line, size_t size) { fwrite(line, 1, size, stdout); }

static unsigned number(void) {
    unsigned value;
    if (scanf("%u", &value) != 1) exit(2);
    return value;
}

int main(void) {
    qddc_begin();
    for (int order; (order = getchar()) != EOF;) {
        if (order == '\n') continue;
        if (order == 'F') {
            unread = number();
            getchar();
            while (unread) qddc_poll();
        } else if (order == 'T') {
            for (int j = 0; j < QDDC_SENSORS; j++) readings[j] = number();
            uint32_t rest = 0;
            for (unsigned before = ticks; ticks == before && rest < 1u << 30; now += rest) {
                rest = qddc_poll();
            }
            fprintf(stderr, "%lu %lu\n", (unsigned long)sampled_at, (unsigned long)actuated_at);
        } else if (order == 'D') {
            now += number();
        } else {
            sampling_time = number();
        }
        printf("=");
        for (int k = 0; k < QDDC_INPUTS; k++) printf(" %u", outputs[k]);
        printf("\n");
    }
    return 0;
}
