/* An ATmega in libsimavr, for uno.py. Stepping it from Python would be 15 times slower. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_eeprom.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>

enum { DDRB = 0x24, PORTB = 0x25, SPL = 0x5D, TCCR1A = 0x80, ICR1 = 0x86, OCR1A = 0x88 };
enum { PAINT = 0xA5, BUFFER = 4096, SENSORS = 6, WATCHES = 64 };

/* Why uno_run returned. From 0 up, the ADC began to convert that channel. */
enum { TIME_UP = -1, PINS = -2, FULL = -3, CRASHED = -4, SAMPLING = -5 };

/* An encoder. Each of its two lines is a bit of a port, whose PIN register is at `address`. */
typedef struct {
    struct { int port, bit, address; } line[2];
    int64_t count, target;
    uint64_t gap;
    struct uno *board;
} shaft;

typedef struct uno {
    avr_t *avr;
    uint8_t in[BUFFER], out[BUFFER];
    int in_at, in_size, out_size, paused, event;
    uint64_t pins, entered, longest;
    uint32_t watched, noticed;
    uint16_t entry_stack;
    struct { uint16_t address; uint8_t mask, seen; } watches[WATCHES];
    int watch_count, shaft_count;
    shaft shafts[SENSORS];
    uint8_t held[26], levels[26]; /* by port: the bits that shafts drive, and how */
} uno;

static uint16_t word(const uno *board, int address) {
    return (uint16_t)(board->avr->data[address] | board->avr->data[address + 1] << 8);
}

static avr_irq_t *uart(const uno *board, int signal) {
    return avr_io_getirq(board->avr, AVR_IOCTL_UART_GETIRQ('0'), signal);
}

static void pour(uno *board) {
    while (!board->paused && board->in_at < board->in_size) {
        avr_raise_irq(uart(board, UART_IRQ_INPUT), board->in[board->in_at++]);
    }
}

static void on_signal(avr_irq_t *irq, uint32_t value, void *user) {
    uno *board = user;
    if (irq->irq == UART_IRQ_OUTPUT) {
        board->out[board->out_size++] = (uint8_t)value;
        if (board->out_size == BUFFER) board->event = FULL;
    } else if (value) {
        board->paused = irq->irq == UART_IRQ_OUT_XOFF;
    }
}

static void on_conversion(avr_irq_t *irq, uint32_t value, void *user) {
    union { uint32_t value; avr_adc_mux_t mux; } trigger[2] = {{value}};
    (void)irq;
    if (trigger->mux.src < SENSORS) ((uno *)user)->event = (int)trigger->mux.src;
}

static void no_sleep(avr_t *avr, avr_cycle_count_t cycles) { (void)avr, (void)cycles; }

static void no_log(avr_t *avr, const int level, const char *format, va_list values) {
    (void)avr, (void)level, (void)format, (void)values;
}

/* Ends a sleep at the time that was asked for. */
static avr_cycle_count_t on_alarm(avr_t *avr, avr_cycle_count_t when, void *user) {
    (void)avr, (void)when, (void)user;
    return 0;
}

/* simavr's PWM signals are unreliable, so read the registers. The result holds OCR1A, OCR1B and
 * ICR1, 16 bits each, or is 0 while pin 8 does not enable the driver. */
uint64_t uno_pins(const uno *board) {
    const uint8_t *data = board->avr->data;
    if (!(data[DDRB] & data[PORTB] & 1)) return 0;
    uint64_t a = data[TCCR1A] & 0x80 && data[DDRB] & 2 ? word(board, OCR1A) : 0;
    uint64_t b = data[TCCR1A] & 0x20 && data[DDRB] & 4 ? word(board, OCR1A + 2) : 0;
    return a | b << 16 | (uint64_t)word(board, ICR1) << 32;
}

/* Whether a watched bit has changed. With no watches, the pins are those of uno_pins. */
static int changed(uno *board) {
    int any = 0;
    for (int k = 0; k < board->watch_count; k++) {
        uint8_t now = board->avr->data[board->watches[k].address] & board->watches[k].mask;
        any |= now != board->watches[k].seen;
        board->watches[k].seen = now;
    }
    if (board->watch_count || uno_pins(board) == board->pins) return any;
    board->pins = uno_pins(board);
    return 1;
}

void uno_watch(uno *board, int address, int mask) {
    if (board->watch_count == WATCHES) return;
    board->watches[board->watch_count].address = (uint16_t)address;
    board->watches[board->watch_count++].mask = (uint8_t)mask;
}

/* Running the instruction at this address is the event SAMPLING. */
void uno_notice(uno *board, uint32_t address) { board->noticed = address; }

int uno_peek(const uno *board, int address) {
    return address >= 0 && address <= board->avr->ramend ? board->avr->data[address] : 0;
}

uint8_t *uno_eeprom(uno *board) {
    avr_eeprom_desc_t all = {.size = 1};
    avr_ioctl(board->avr, AVR_IOCTL_EEPROM_GET, &all);
    return all.ee;
}

/* Put the count on the two lines, A leading B. They overrule the chip's pull-ups. */
static void show(shaft *each) {
    uno *board = each->board;
    for (int k = 0; k < 2; k++) {
        int port = each->line[k].port, mask = 1 << each->line[k].bit;
        int high = (each->count + 1 - k) & 2 ? mask : 0;
        uint8_t *levels = &board->levels[port - 'A'], *pin = &board->avr->data[each->line[k].address];
        *levels = (uint8_t)((*levels & ~mask) | high);
        avr_ioport_external_t lines = {.name = port, .mask = board->held[port - 'A'], .value = *levels};
        avr_ioctl(board->avr, AVR_IOCTL_IOPORT_SET_EXTERNAL(port), &lines);
        avr_raise_irq(avr_io_getirq(board->avr, AVR_IOCTL_IOPORT_GETIRQ(port), each->line[k].bit), !!high);
        *pin = (uint8_t)((*pin & ~mask) | high); /* a reset clears it, and no edge follows */
    }
}

static avr_cycle_count_t on_edge(avr_t *avr, avr_cycle_count_t when, void *user) {
    shaft *each = user;
    (void)avr;
    each->count += each->target > each->count ? 1 : -1;
    show(each);
    return each->count == each->target ? 0 : when + each->gap;
}

/* Connect line 0 of a shaft, and then line 1. */
void uno_connect(uno *board, int index, int line, int port, int bit, int address) {
    shaft *each = &board->shafts[index];
    each->board = board;
    each->line[line].port = port, each->line[line].bit = bit, each->line[line].address = address;
    board->held[port - 'A'] |= (uint8_t)(1 << bit);
    if (line) board->shaft_count = index + 1, show(each);
}

/* Reach `target` by evenly spaced edges, within `cycles` if one edge a cycle is enough. */
void uno_turn(uno *board, int index, int64_t target, uint64_t cycles) {
    shaft *each = &board->shafts[index];
    uint64_t edges = (uint64_t)llabs(target - each->count);
    avr_cycle_timer_cancel(board->avr, on_edge, each);
    each->target = target;
    if (!edges) return;
    each->gap = cycles > edges ? cycles / (edges + 1) : 1;
    avr_cycle_timer_register(board->avr, each->gap, on_edge, each);
}

void uno_reset(uno *board) {
    avr_reset(board->avr);
    board->in_at = board->in_size = board->paused = 0;
    board->entered = 0;
    memset(board->avr->data + board->avr->ioend + 1, PAINT, board->avr->ramend - board->avr->ioend);
    for (int k = 0; k < board->shaft_count; k++) {
        shaft *each = &board->shafts[k]; /* a reset cancels its timer, but it turns on */
        show(each);
        if (each->count != each->target) avr_cycle_timer_register(board->avr, each->gap, on_edge, each);
    }
}

/* Calls of the function at the address `watched` are timed, without the interrupts within them. */
uno *uno_open(const char *mcu, uint8_t *image, uint32_t size, uint32_t watched) {
    uno *board = calloc(1, sizeof *board);
    avr_global_logger_set(no_log);
    if (!board || !(board->avr = avr_make_mcu_by_name(mcu))) return free(board), NULL;
    avr_t *avr = board->avr;
    avr_init(avr);
    avr_loadcode(avr, image, size, 0);
    avr->codeend = size;
    avr->frequency = 16000000;
    avr->vcc = avr->avcc = avr->aref = 5000;
    avr->sleep = no_sleep;
    board->watched = watched;
    board->noticed = UINT32_MAX;

    uint32_t flags = 0; /* by default a polled UART sleeps, and prints what it sends */
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    avr_irq_register_notify(uart(board, UART_IRQ_OUTPUT), on_signal, board);
    avr_irq_register_notify(uart(board, UART_IRQ_OUT_XON), on_signal, board);
    avr_irq_register_notify(uart(board, UART_IRQ_OUT_XOFF), on_signal, board);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER),
                            on_conversion, board);
    uno_reset(board);
    return board;
}

void uno_close(uno *board) {
    avr_terminate(board->avr);
    free(board->avr);
    free(board);
}

/* Bytes that do not fit are lost, as on a wire. */
void uno_feed(uno *board, const uint8_t *bytes, int size) {
    board->in_size -= board->in_at;
    memmove(board->in, board->in + board->in_at, (size_t)board->in_size);
    board->in_at = 0;
    if (size > BUFFER - board->in_size) size = BUFFER - board->in_size;
    memcpy(board->in + board->in_size, bytes, (size_t)size);
    board->in_size += size;
}

int uno_take(uno *board, uint8_t *bytes) {
    int size = board->out_size;
    memcpy(bytes, board->out, (size_t)size);
    board->out_size = 0;
    return size;
}

void uno_set_millivolts(uno *board, int channel, uint32_t millivolts) {
    avr_raise_irq(avr_io_getirq(board->avr, AVR_IOCTL_ADC_GETIRQ, channel), millivolts);
}

int uno_run(uno *board, uint64_t until) {
    avr_t *avr = board->avr;
    board->event = TIME_UP;
    if (avr->cycle < until) avr_cycle_timer_register(avr, until - avr->cycle, on_alarm, board);
    while (avr->cycle < until && board->event == TIME_UP) {
        pour(board);
        uint64_t before = avr->cycle;
        uint32_t from = avr->pc;
        int interrupted = avr->interrupts.running_ptr, state = avr_run(avr);
        if (interrupted && board->entered) board->entered += avr->cycle - before;
        if (state == cpu_Done || state == cpu_Crashed) return CRASHED;
        if (avr->pc == board->watched && !board->entered) {
            board->entered = avr->cycle;
            board->entry_stack = word(board, SPL);
        } else if (board->entered && word(board, SPL) == board->entry_stack + 2) {
            if (avr->cycle - board->entered > board->longest) {
                board->longest = avr->cycle - board->entered;
            }
            board->entered = 0;
        }
        if (from == board->noticed) board->event = SAMPLING;
        if (board->event == TIME_UP && changed(board)) board->event = PINS;
    }
    return board->event;
}

uint64_t uno_cycle(const uno *board) { return board->avr->cycle; }

uint64_t uno_longest_call(const uno *board) { return board->longest; }

/* The bytes of RAM that the stack has reached since the last reset. */
int uno_stack(const uno *board, int variables) {
    int at = board->avr->ioend + 1 + variables;
    while (at <= board->avr->ramend && board->avr->data[at] == PAINT) at++;
    return board->avr->ramend + 1 - at;
}
