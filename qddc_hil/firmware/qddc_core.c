#include <string.h>

#include "qddc_frame.h"

#define PROTOCOL_VERSION 1
#define PLAIN_BYTES QDDC_LAW_BYTES(QDDC_SENSORS, QDDC_INPUTS)
#define TRACK_BYTES (QDDC_TRACKS ? QDDC_TRACK_BYTES(QDDC_DRIVES) + QDDC_MAP_ROOM : 0)
#define CAPACITY (TRACK_BYTES > PLAIN_BYTES ? TRACK_BYTES : PLAIN_BYTES)
/* Without QDDC_TRACKS, the compiler drops all that uses these channels. */
#define TRACKED (QDDC_TRACKS ? QDDC_DRIVES : 1)
/* A sum of pushes is 8 bits coarser than a carry, so that it wraps only after many. */
#define LARGEST_PUSH (UINT32_C(0x7FFFFFFF) >> 8)
/* Times are compared by their difference, so a period stays well below 2^31. */
#define LONGEST_PERIOD_US (UINT32_C(1) << 30)

enum { NO_COMMAND = 1, LIMIT = 2, TIMEOUT = 4, BREAK = 8, CLAMPED = 16 };
enum { REBOOTED = 1, ENDED, OTHER_RUN, BAD_PERIOD, BAD_FIELD, BAD_SAFE };
enum { RECEIVING, STAGED, REJECTED };

static const uint8_t sensor_bits[] = {QDDC_SENSOR_BITS}, input_bits[] = {QDDC_INPUT_BITS};
static const uint16_t safe[] = {QDDC_SAFE_CODES};

/* A list that is too short would leave an output with a safe code of 0. */
typedef char qddc_config_h_needs_one_entry_per_channel
    [sizeof sensor_bits == QDDC_SENSORS && sizeof input_bits == QDDC_INPUTS &&
             sizeof safe == 2 * QDDC_INPUTS ? 1 : -1];

/* Everything that a run forgets when it ends. An id of 0 means that none is open. */
static struct {
    uint32_t id, host, period, due;
    uint32_t next, heard; /* the coming tick, and the latest that the host has dealt with */
    uint32_t first_go;    /* a G for an earlier sample was sent before the latest Z or C */
    uint16_t timeout, law;
    uint32_t low[QDDC_SENSORS], high[QDDC_SENSORS];
    uint16_t command[QDDC_INPUTS];
    bool commanded, clamped, going, stopped, tripped, broken;
    bool starting;  /* this is the first tick of a law with integral action */
    uint16_t phase; /* of that law, as its samples give it */
    uint8_t serial; /* of its setpoint */
    /* Each drive's sum of pushes: as the host last gave it, and at the latest control step. */
    uint32_t pushed[TRACKED], spent[TRACKED];
    struct {
        uint32_t wanted_crc;
        uint16_t law, size, received, crc;
        uint16_t seal; /* the CRC of all but the last two bytes */
        uint8_t state;
        bool begun; /* a B frame has given the rest */
        uint8_t serial;
        uint16_t inputs[TRACKED];
        uint32_t setpoints[TRACKED];
    } upload;
} run;

static uint32_t last_run;
static uint16_t top_codes[QDDC_INPUTS], applied[QDDC_INPUTS];
static uint8_t laws[2][CAPACITY], active; /* the other slot takes the upload */
static uint8_t line[QDDC_LINE - 1], line_size;
static qddc_channel channels[TRACKED];
static const uint8_t *maps[2]; /* in each slot's law, if it has any */
static uint16_t drives[TRACKED];

static bool mapped(const uint8_t *law) { return QDDC_TRACKS && law[0] == QDDC_MAPPED_VERSION; }

static bool tracks(const uint8_t *law) { return QDDC_TRACKS && law[0] != QDDC_LAW_VERSION; }

static bool tracking(void) { return run.law && tracks(laws[active]); }

/* Work ahead for the law that will take the next sample, so that little is left for the tick. */
static void prepare(void) {
    if (!tracking()) return;
    const uint8_t *spare = laws[!active];
    bool swaps = run.going && tracks(spare) && !run.upload.begun;
    qddc_track_prepare(swaps ? spare : laws[active], channels, TRACKED);
}

static void go_safe(void) {
    memcpy(applied, safe, sizeof applied);
    qddc_hook_actuate(applied);
}

static void end_run(void) {
    go_safe();
    last_run = run.id;
    memset(&run, 0, sizeof run);
}

static void drop_control(void) {
    run.commanded = run.going = false;
    run.law = 0;
}

static void answer(char letter, uint32_t field) {
    qddc_start(letter);
    qddc_number(field);
    qddc_end();
}

static void answer_two(char letter, uint32_t first, uint32_t second) {
    qddc_start(letter);
    qddc_number(first);
    qddc_number(second);
    qddc_end();
}

static void identify(uint32_t nonce) {
    qddc_start('i');
    qddc_number(nonce);
    qddc_number(PROTOCOL_VERSION);
    qddc_word(QDDC_NAME);
    qddc_number(QDDC_SENSORS);
    qddc_number(QDDC_INPUTS);
    qddc_number(QDDC_LATENCY_US);
    qddc_number(QDDC_PERIOD_US);
    qddc_number(CAPACITY);
    qddc_number(QDDC_LINE);
    qddc_number(run.id != 0);
    for (uint8_t j = 0; j < QDDC_SENSORS; j++) qddc_number(sensor_bits[j]);
    for (uint8_t k = 0; k < QDDC_INPUTS; k++) {
        qddc_number(input_bits[k]);
        qddc_number(safe[k]);
    }
    if (QDDC_TRACKS) {
        qddc_number(QDDC_MAPPED_VERSION);
        qddc_number(TRACKED);
    }
    qddc_end();
}

/* Each of the functions that take a frame's fields returns an error, or 0. */
static uint8_t open_run(const uint32_t *field) {
    uint32_t id = field[0], host = field[1], period = field[2], timeout = field[3];
    if (run.id) return id == run.id ? 0 : OTHER_RUN;
    if (id && id == last_run) return ENDED;
    if (!id || !host || timeout < 2 || timeout > UINT16_MAX) return BAD_FIELD;
    if (period < QDDC_PERIOD_US || period > LONGEST_PERIOD_US) return BAD_PERIOD;
    for (uint8_t k = 0; k < QDDC_INPUTS; k++) {
        if (field[4 + k] != safe[k]) return BAD_SAFE;
    }
    run.id = id;
    run.host = host;
    run.period = period;
    run.timeout = (uint16_t)timeout;
    run.due = qddc_hook_micros() + QDDC_FRAME_US;
    memset(run.high, 0xFF, sizeof run.high);
    return 0;
}

static uint8_t set_limit(const uint32_t *field) {
    if (field[1] >= QDDC_SENSORS || field[2] > field[3]) return BAD_FIELD;
    run.low[field[1]] = field[2];
    run.high[field[1]] = field[3];
    answer_two('l', run.id, field[1]);
    return 0;
}

static void hear(uint32_t tick) {
    if (tick > run.heard && tick < run.next) run.heard = tick;
}

static void take_command(const uint32_t *field) {
    if (!run.next || field[1] != run.next - 1 || run.stopped) return;
    run.clamped = run.going = false;
    for (uint8_t k = 0; k < QDDC_INPUTS; k++) {
        bool over = field[2 + k] > top_codes[k];
        run.command[k] = over ? top_codes[k] : (uint16_t)field[2 + k];
        run.clamped |= over;
    }
    run.commanded = true;
    run.first_go = run.next;
    prepare();
}

static void stop(void) {
    run.broken |= memcmp(applied, safe, sizeof applied) != 0;
    go_safe();
    drop_control();
    run.tripped = false;
    run.stopped = true;
    run.first_go = run.next;
    answer('z', run.id);
}

static void go(uint32_t tick, uint32_t law) {
    if (run.upload.state != STAGED || law != run.upload.law || run.tripped) return;
    if (tick < run.first_go || tick >= run.next) return;
    if (tracks(laws[!active]) && !run.upload.begun) {
        if (!tracking() || !qddc_track_follows(laws[!active], laws[active])) return;
    }
    run.going = true;
    run.commanded = false;
    prepare();
}

static bool are_setpoints(const uint32_t *field) {
    for (uint8_t j = 0; j < TRACKED; j++) {
        if (field[j] > INT32_MAX) return false;
    }
    return true;
}

static uint8_t take_start(const uint32_t *field) {
    const uint32_t *inputs = field + 3, *setpoints = inputs + TRACKED;
    if (field[2] > UINT8_MAX || !are_setpoints(setpoints)) return BAD_FIELD;
    if (run.upload.state != STAGED || field[1] != run.upload.law || !tracks(laws[!active])) return 0;
    for (uint8_t k = 0; k < TRACKED; k++) {
        if (inputs[k] > qddc_track_top(laws[!active], k)) return BAD_FIELD;
    }
    run.upload.begun = true;
    run.upload.serial = (uint8_t)field[2];
    for (uint8_t k = 0; k < TRACKED; k++) {
        run.upload.inputs[k] = (uint16_t)inputs[k];
        run.upload.setpoints[k] = setpoints[k];
    }
    return 0;
}

/* What a sum of pushes has gained since the latest control step, as far as a word has room. */
static void take_push(uint8_t k, uint32_t pushed) {
    uint32_t push = pushed - run.spent[k];
    if (push + LARGEST_PUSH > 2 * LARGEST_PUSH) push = push >> 31 ? 0u - LARGEST_PUSH : LARGEST_PUSH;
    run.pushed[k] = pushed;
    channels[k].push = push << 8;
}

static void spend_pushes(void) {
    memcpy(run.spent, run.pushed, sizeof run.spent);
    for (uint8_t k = 0; k < TRACKED; k++) channels[k].push = 0;
}

static uint8_t take_setpoint(const uint32_t *field, bool pushes) {
    if (field[1] > UINT8_MAX || !are_setpoints(field + 2)) return BAD_FIELD;
    if (!tracking() || field[1] != (uint8_t)(run.serial + 1)) return 0;
    run.serial++;
    for (uint8_t j = 0; j < TRACKED; j++) channels[j].setpoint = field[2 + j];
    for (uint8_t k = 0; pushes && k < TRACKED; k++) take_push(k, field[2 + TRACKED + k]);
    prepare();
    return 0;
}

/* The part of the law's memory that a host cannot work out from its latest samples. */
static void answer_memory(void) {
    if (!tracking()) return;
    qddc_start('m');
    qddc_number(run.id);
    qddc_number(run.next - 1);
    for (uint8_t j = 0; j < TRACKED; j++) qddc_number(channels[j].shaped);
    for (uint8_t k = 0; k < TRACKED; k++) qddc_number(channels[k].carry);
    qddc_end();
}

static void answer_upload(void) {
    qddc_start('u');
    qddc_number(run.id);
    qddc_number(run.upload.law);
    qddc_number(run.upload.received);
    qddc_number(run.upload.state);
    qddc_end();
}

static uint8_t begin_upload(const uint32_t *field) {
    if (!field[1] || field[1] > UINT16_MAX) return BAD_FIELD;
    run.going = run.upload.begun = false;
    prepare();
    run.upload.law = (uint16_t)field[1];
    run.upload.size = (uint16_t)field[2];
    run.upload.wanted_crc = field[3];
    run.upload.received = 0;
    run.upload.crc = 0xFFFF;
    run.upload.state = field[2] && field[2] <= CAPACITY ? RECEIVING : REJECTED;
    answer_upload();
    return 0;
}

static bool is_law(const uint8_t *law, size_t size) {
    if (size < 2 || run.upload.seal != (law[size - 2] | (uint16_t)law[size - 1] << 8)) return false;
    if (tracks(law)) return qddc_track_check(law, size, TRACKED, QDDC_INPUTS, top_codes);
    return qddc_law_check(law, size, QDDC_SENSORS, QDDC_INPUTS, top_codes);
}

static void take_chunk(const qddc_frame *frame) {
    uint8_t *spare = laws[!active];
    if (run.upload.state == RECEIVING && frame->field[1] == run.upload.law &&
        frame->field[2] == run.upload.received &&
        frame->chunk_size <= run.upload.size - run.upload.received) {
        for (uint8_t at = 0; at < frame->chunk_size; at++) {
            if (run.upload.size - run.upload.received == 2) run.upload.seal = run.upload.crc;
            spare[run.upload.received++] = frame->chunk[at];
            run.upload.crc = qddc_crc(run.upload.crc, frame->chunk[at]);
        }
        if (run.upload.received == run.upload.size) {
            bool good = run.upload.crc == run.upload.wanted_crc && is_law(spare, run.upload.size);
            run.upload.state = good ? STAGED : REJECTED;
            if (QDDC_TRACKS) maps[!active] = good && mapped(spare) ? qddc_track_maps(spare) : NULL;
        }
    }
    answer_upload();
}

/* Return how many numbers follow the letter, or 0 for a letter that a host does not send. */
static uint8_t fields_of(char letter) {
    switch (letter) {
    case 'I': case 'P': case 'X': case 'Z': return 1;
    case 'H': return 2;
    case 'G': case 'W': return 3;
    case 'L': case 'U': return 4;
    case 'C': return 2 + QDDC_INPUTS;
    case 'O': return 4 + QDDC_INPUTS;
    case 'B': return QDDC_TRACKS ? 3 + 2 * TRACKED : 0;
    case 'S': return QDDC_TRACKS ? 2 + TRACKED : 0;
    case 'F': return QDDC_TRACKS ? 2 + 2 * TRACKED : 0;
    case 'M': return QDDC_TRACKS;
    default: return 0;
    }
}

static uint8_t take_in_run(const qddc_frame *frame) {
    const uint32_t *field = frame->field;
    if (!run.id) return last_run ? ENDED : REBOOTED;
    if (field[0] != run.id) return OTHER_RUN;
    switch (frame->letter) {
    case 'L': return set_limit(field);
    case 'U': return begin_upload(field);
    case 'W': take_chunk(frame); return 0;
    case 'Z': stop(); return 0;
    case 'B': return QDDC_TRACKS ? take_start(field) : 0;
    case 'S': case 'F': return QDDC_TRACKS ? take_setpoint(field, frame->letter == 'F') : 0;
    case 'M': answer_memory(); return 0;
    case 'C': take_command(field); break;
    case 'G': go(field[1], field[2]); break;
    default: break;
    }
    hear(field[1]);
    return 0;
}

static void take_line(void) {
    qddc_frame frame;
    if (!qddc_parse(line, line_size, &frame)) return;
    if (!frame.count || frame.count != fields_of(frame.letter)) return;
    if (frame.letter == 'W' && !frame.chunk_size) return;
    uint32_t first = frame.field[0];
    uint8_t error = 0;
    switch (frame.letter) {
    case 'I': identify(first); break;
    case 'P': answer('p', first); break;
    case 'X':
        if (run.id && first == run.host) end_run();
        answer('x', first);
        break;
    case 'O':
        error = open_run(frame.field);
        if (!error) answer('o', first);
        break;
    default: error = take_in_run(&frame);
    }
    if (error) answer_two('e', first, error);
}

static void take_byte(uint8_t byte) {
    if (byte == '\n') {
        if (line_size <= sizeof line) take_line();
        line_size = 0;
    } else if (line_size < sizeof line) {
        line[line_size++] = byte;
    } else {
        line_size = QDDC_LINE; /* too long: the rest is dropped with it */
    }
}

static void swap(void) {
    active = !active;
    run.law = run.upload.law;
    run.going = false;
    run.starting = tracking() && run.upload.begun;
    if (run.starting) {
        run.serial = run.upload.serial;
        for (uint8_t k = 0; k < TRACKED; k++) {
            drives[k] = run.upload.inputs[k];
            run.pushed[k] = 0;
            channels[k].setpoint = run.upload.setpoints[k];
        }
    }
    run.upload.law = run.upload.size = run.upload.received = 0;
    run.upload.state = RECEIVING;
}

/* Choose this tick's outputs, and return its status. */
static uint8_t choose(const uint16_t *readings) {
    for (uint8_t j = 0; j < QDDC_SENSORS; j++) {
        run.tripped |= readings[j] < run.low[j] || readings[j] > run.high[j];
    }
    memcpy(applied, safe, sizeof applied);
    bool silent = run.next - run.heard > run.timeout;
    if (silent || run.tripped) {
        drop_control();
        return silent ? TIMEOUT : LIMIT;
    }
    if (run.commanded) {
        drop_control();
        memcpy(applied, run.command, sizeof applied);
        return run.clamped ? CLAMPED : 0;
    }
    if (run.going) swap();
    if (!run.law) return NO_COMMAND;
    const uint8_t *law = laws[active];
    if (!tracks(law)) {
        qddc_law_step(law, readings, applied);
        return 0;
    }
    if (!run.starting) run.phase = qddc_track_step(law, channels, TRACKED, readings, drives);
    if (maps[active]) qddc_map(maps[active], QDDC_INPUTS, drives, applied);
    else memcpy(applied, drives, sizeof drives);
    return 0;
}

static void tick(uint32_t behind) {
    if (behind >= run.period) { /* whole ticks were missed, and a command for them is stale */
        uint32_t missed = behind / run.period;
        run.due += missed * run.period;
        run.next = missed < UINT32_MAX - run.next ? run.next + missed : UINT32_MAX;
        run.commanded = false;
        run.broken = true;
    }
    uint16_t readings[QDDC_SENSORS];
    qddc_hook_sample(readings);
    uint8_t status = choose(readings);
    /* Wait, so that the outputs change at the same instant however long the choice took. */
    while (qddc_hook_micros() - run.due < QDDC_LATENCY_US - QDDC_JITTER_US) continue;
    qddc_hook_actuate(applied);
    bool late = qddc_hook_micros() - run.due > QDDC_LATENCY_US;
    if (late || run.broken) status |= BREAK;
    if (QDDC_TRACKS && run.starting) {
        run.phase = qddc_track_start(laws[active], channels, readings, drives);
        run.starting = false;
        spend_pushes();
    } else if (tracking() && !run.phase) {
        spend_pushes();
    }

    qddc_start('s');
    qddc_number(run.id);
    qddc_number(run.next);
    qddc_number(status);
    qddc_number(run.law);
    for (uint8_t j = 0; j < QDDC_SENSORS; j++) qddc_number(readings[j]);
    for (uint8_t k = 0; k < QDDC_INPUTS; k++) qddc_number(applied[k]);
    if (tracking()) {
        qddc_number(run.phase);
        qddc_number(run.serial);
        for (uint8_t k = 0; maps[active] && k < TRACKED; k++) qddc_number(drives[k]);
    }
    qddc_end();
    prepare();

    run.broken = late;
    run.stopped = false;
    run.due += run.period;
    if (status & TIMEOUT || ++run.next == 0) end_run();
}

void qddc_begin(void) {
    for (uint8_t k = 0; k < QDDC_INPUTS; k++) {
        top_codes[k] = (uint16_t)((UINT32_C(1) << input_bits[k]) - 1);
    }
    end_run();
    last_run = 0;
    line_size = 0;
}

uint32_t qddc_poll(void) {
    uint32_t rest = LONGEST_PERIOD_US;
    if (run.id) {
        rest = run.due - qddc_hook_micros();
        if (rest <= QDDC_FRAME_US || rest > LONGEST_PERIOD_US) {
            /* A frame taken now could make the tick late, so it waits for the tick. */
            uint32_t behind;
            while ((behind = qddc_hook_micros() - run.due) >> 31) continue;
            tick(behind);
            return 0;
        }
        rest -= QDDC_FRAME_US;
    }
    int byte = qddc_hook_receive();
    if (byte < 0) return rest;
    take_byte((uint8_t)byte);
    return 0;
}
