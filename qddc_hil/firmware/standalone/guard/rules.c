/* What the guard knows of one output. controllers/guard/rules.py in qddc-hil says what each is. */
typedef struct {
    uint16_t block, scale;
    int32_t weights[QDDC_SENSORS]; /* one for each drive */
    int16_t offset, low, high, safe;
    uint8_t delay;
    int16_t viscous, inertial, steady;
    int32_t resting;
    uint8_t shift;
} model_rules;

typedef struct {
    int32_t band;
    uint8_t patience;
    int16_t slack, steady, doubt, creep, drift, idle;
    uint16_t quiet, lively, pause, nudge, shove;
    int16_t hurry;
    uint16_t rush, farthest, first, last;
    uint8_t late;
    int16_t friction, stir, leave;
} answer_rules;

typedef struct {
    int16_t most, gross;
    int32_t floor, ceiling;
    uint8_t horizon;
    uint16_t leap;
} load_rules;

typedef struct {
    uint8_t window;
    uint16_t move;
    uint8_t noise, floor, strong, weak, light;
} change_rules;

typedef struct {
    model_rules model;
    answer_rules answer;
    load_rules load;
    change_rules change;
} guard_rules;
