// A certified controller that runs its rig with no host. qddc_rig.h has what the scenario asked for,
// and qddc_wiring.h the pins. To change either, edit the scenario and export it again.
//
// It prints its samples for the serial plotter, and takes these lines:
//
//   65, or set 65   a setpoint for each output, in place of the profile
//   stop            make the outputs safe
//   start           go on after a stop or a fault
//   restart         run the scenario's profile or setpoint again, from its beginning
//
// After a stop or a fault the outputs stay safe, also through a reset, until `start` or `restart`.

#include "qddc_board.h"
#include "qddc_commands.h"
#include "qddc_lines.h"
#include "qddc_profile.h"
#include "qddc_store.h"

// A start is WAKING after a reset, or else ASKED for. It drives nothing until it has been stored.
enum { STOPPED, WAKING, ASKED, STORING, RUNNING };

static uint8_t state = STOPPED;
static uint8_t cause = CAUSE_UNKNOWN, culprit;  // why it is stopped, and at which output
static qddc_controller controller;
static double aimed[QDDC_SENSORS];  // the setpoint of the next tick; what is typed waits for the one after
static uint32_t due;  // the next tick, in micros()
static bool rested = true;  // whether there has been time for a chore since the last one
static QddcLateness lateness;
static QddcProfile profile;
static QddcStore store;
static QddcLines lines;
static QddcCommands commands;

static void tell_state() { lines.tell(state == STOPPED ? cause_text(cause) : SAY_RUNNING, culprit); }

// Make the outputs safe, and only then begin to store why. The first cause is the one that is kept.
static void halt(uint8_t why, uint8_t output) {
    write_pins(SAFE_OUTPUTS);
    pin_write(ENABLE_PIN, false);
    if (state != STOPPED) {
        state = STOPPED, cause = why, culprit = output;
        store.latch(cause, culprit);
        store.serve();
    }
    tell_state();
}

// The watchdog calls this from its interrupt, before it starts the sketch again.
static void on_hang() {
    pin_write(ENABLE_PIN, false);
    if (state == STOPPED) store.latch_now(cause, culprit);
    else store.latch_now(CAUSE_HANG, 0);
}

static void halt_for_fault() {
    uint8_t fault = controller.fault;
    halt(fault ? fault : (uint8_t)QDDC_LIMIT, controller.faulty);
}

// Take one step of a start, with this tick's readings.
static void get_ready(const uint16_t *codes) {
    if (state != STORING) {
        if (!profile.can_go_on(codes)) {
            if (state == WAKING) return halt(CAUSE_INTERRUPTED, 0);
            profile.rewind();
            lines.tell(SAY_REWOUND, 0);
        }
        store.keep(profile.place);
        store.latch(CAUSE_NONE, 0);
        state = STORING;
    }
    if (store.busy()) return;
    // Until now the safe outputs have acted.
    if (!qddc_start(&controller, codes, SAFE_OUTPUTS)) return halt_for_fault();
#if QDDC_MEASURED
    qddc_measure(&controller, codes + QDDC_SENSORS);
#endif
    profile.begin();
    lateness = QddcLateness();
    qddc_watchdog_begin(on_hang);
    pin_write(ENABLE_PIN, true);
    state = RUNNING;
    tell_state();
}

static void follow_profile(const uint16_t *codes) {
    if (profile.advance(codes, lines)) store.keep(profile.place);
    if (!profile.finished()) return;
    halt(profile.place.fell_short ? CAUSE_FELL_SHORT : CAUSE_FINISHED, 0);
}

static void count_tick(bool late) {
    if (state != RUNNING) return;
    if (late && !lateness.count) lines.tell(SAY_LATE, 0);
    if (lateness.add(late) > QDDC_OVERRUNS) halt(CAUSE_LATE, 0);
}

static void tick() {
    uint16_t codes[QDDC_READINGS], outputs[QDDC_INPUTS];
    qddc_hook_sample(codes);
#if QDDC_MEASURED
    if (state == RUNNING) qddc_measure(&controller, codes + QDDC_SENSORS);
#endif
    if (state == RUNNING && !qddc_control(&controller, codes, NULL, outputs)) halt_for_fault();
    // Wait, so that the outputs change at the same instant in every tick.
    while (micros() - due < QDDC_LATENCY_US - QDDC_JITTER_US) continue;
    write_pins(state == RUNNING ? outputs : SAFE_OUTPUTS);
    count_tick(micros() - due > QDDC_LATEST_US || !rested);
    if (state == RUNNING && !qddc_check(&controller)) halt_for_fault();

    lines.add(codes, aimed, state == RUNNING ? outputs : SAFE_OUTPUTS);
    if (state == RUNNING) follow_profile(codes);
    else if (state != STOPPED) get_ready(codes);
    else if (lines.reminder_due()) tell_state();
    memcpy(aimed, profile.setpoint, sizeof aimed);
    if (state == RUNNING) qddc_aim(&controller, aimed);

    rested = false;
    due += QDDC_PERIOD;
    while ((int32_t)(micros() - due) > (int32_t)(QDDC_PERIOD / 2)) {  // too late to be worth taking
        due += QDDC_PERIOD;
        lines.skip();
        count_tick(true);
    }
}

static void obey(uint8_t command) {
    switch (command) {
    case COMMAND_SET:
        profile.replace(commands.numbers);
        store.keep_sparingly(profile.place);
        lines.tell(state == STOPPED ? SAY_SET_FOR_LATER : SAY_SET, 0);
        break;
    case COMMAND_STOP:
        halt(CAUSE_STOP, 0);
        break;
    case COMMAND_RESTART:
        profile.rewind();
        store.keep(profile.place);
        lines.tell(SAY_RESTARTED, 0);
        if (state == STOPPED) state = ASKED;
        break;
    case COMMAND_START:
        if (state == STOPPED || state == WAKING) state = ASKED;
        else tell_state();
        break;
    }
}

// Do a little of what can wait. Return whether there was anything to do.
static bool do_chore() {
    rested = true;
    if (Serial.available() > 0) return obey(commands.take(lines)), true;
    commands.expire(lines);
    return store.serve() || lines.serve();
}

void setup() {
    begin_board(on_hang);
    due = micros() + QDDC_PERIOD;
    bool has_place = store.recall(profile.place, cause, culprit);
    profile.begin();
    memcpy(aimed, profile.setpoint, sizeof aimed);
    if (QDDC_LOSES_ZERO) lines.tell(SAY_ZERO, 0);
    if (cause == CAUSE_FRESH) {
        state = ASKED;
    } else if (cause != CAUSE_NONE) {
        tell_state();
    } else {  // it was running when the reset came
        state = WAKING;
        if (QDDC_LOSES_ZERO) halt(CAUSE_LOST_ZERO, 0);
        else if (!has_place && store.is_ours()) halt(CAUSE_UNKNOWN, 0);
    }
}

void loop() {
    qddc_watchdog_feed();
    int32_t left = (int32_t)(due - micros());
    if (left < SPIN_US) {
        while ((int32_t)(due - micros()) > 0) continue;
        return tick();
    }
    uint32_t rest = serve_pins(left);
    if (rest > CHORE_US && !do_chore() && rest > NAP_US) nap();
}
