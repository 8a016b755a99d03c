/* The guard stops a loop that is blind, or whose plant has changed. To run without it, define this
 * as 0 wherever this header is included. */
#ifndef QDDC_GUARD
#define QDDC_GUARD 1
#endif

/* Why the outputs went safe. */
typedef enum {
    QDDC_NO_FAULT,
    QDDC_LIMIT,          /* a reading is saturated, or past its limit */
    QDDC_FROZEN_SENSOR,  /* its reading stayed put while the input moved far enough to show */
    QDDC_WILD_SENSOR,    /* loose or unplugged: its reading moved faster than the plant can */
    QDDC_NO_ANSWER,      /* a sensor that is frozen or has come off, or else a dead actuator */
    QDDC_DEAD_ACTUATOR,  /* the output moves as if it were off */
    QDDC_STUCK_ACTUATOR, /* the output goes on as if it were driven: cut its power */
    QDDC_CHANGED_PLANT   /* or a load that is more than the input can take */
} qddc_fault;

/* The guard's memory of one output. None of it is yours to touch. */
typedef struct {
    int32_t readings, inputs, levels[3], speed;
    uint16_t older, code, count;
    int16_t raw, drives[3], motion, rest, load, earlier_load, earlier_drive;
    int16_t slow_load, slow_drive, quick_load, quick_drive;
#if QDDC_MEASURED
    int16_t measured;
#endif
    int8_t turn;
    uint8_t oldest;
    bool odd;
    int16_t line[16];
} qddc_observer;

typedef struct {
    int32_t anchor;
    int16_t load, balance, crept, anchor_load, drifted, start;
    uint16_t aim, held, nudge, still, longest;
    uint8_t resting, flickers, asked, overdue;
    int8_t asking;
    bool exact, lived;
} qddc_answering;

typedef struct {
    uint16_t setpoint;
    int16_t drives, both, loads, push, echo, first_load, first_rest, left, moved;
    uint8_t age, ringing, swings, since;
    int8_t way, next_way, score, side;
    bool closed, stronger;
} qddc_changing;

typedef struct {
    bool begun, due;
    uint8_t warming, muted, astray, sustained;
    uint16_t believed;
    qddc_answering answering;
    qddc_changing changing;
    qddc_observer seen;
} qddc_watch;
