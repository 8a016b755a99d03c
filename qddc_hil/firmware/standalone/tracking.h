#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    qddc_memory memory;
    qddc_value pending[QDDC_SENSORS]; /* the law's latest drives */
    bool started, ready;
    qddc_fault fault; /* why it has stopped, */
    uint8_t faulty;   /* and at which of the readings */
#if QDDC_GUARD
    qddc_value sensed[QDDC_SENSORS], acted[QDDC_SENSORS], acting[QDDC_SENSORS];
    uint8_t samples; /* up to 2 */
    qddc_watch watches[QDDC_SENSORS];
#endif
#if QDDC_SIGNALS
    bool feeding; /* the next sample takes up the other of the feeds */
    uint8_t fed;  /* the one that is in force */
#if QDDC_MEASURED
    bool told;
    int16_t taken[QDDC_SENSORS];
    qddc_value measured[QDDC_MEASURED];
#endif
    double wanted[QDDC_SENSORS];
    qddc_feed feeds[2];
#endif
} qddc_controller;

extern const qddc_value qddc_safe_outputs[QDDC_INPUTS];
extern const double qddc_middle[QDDC_SENSORS];       /* of the certified range of setpoints */

/* Start on a plant at rest, given its readings and the inputs that are acting. The setpoint is
 * qddc_middle. Returns false, and does not start, if qddc_step would refuse the readings or an
 * input is out of its range. */
bool qddc_start(qddc_controller *controller, const qddc_value *readings, const qddc_value *inputs);

#if QDDC_MEASURED
/* Give the measured disturbances: right after qddc_start, and then before each qddc_step or
 * qddc_control. A step whose work qddc_aim has done already uses those that it had then. */
void qddc_measure(qddc_controller *controller, const qddc_value *measured);
#endif

/* Call once per sample, and apply the outputs at once: if the certificate has a delay, it is built
 * in. The setpoint is in your units. NULL keeps the last one, as does one that qddc_aim refuses.
 *
 * Returns false if a reading is saturated, past its limit or not a usable number, or if the guard
 * has found a fault. The outputs are then the safe ones, and stay so until the next qddc_start. */
bool qddc_step(qddc_controller *controller, const qddc_value *readings, const double *setpoint,
               qddc_value *outputs);

/* Optional: qddc_step in two halves, so that the guard does not delay the outputs. Apply those
 * after the first, and qddc_safe_outputs if the second returns false. */
bool qddc_control(qddc_controller *controller, const qddc_value *readings, const double *setpoint,
                  qddc_value *outputs);
bool qddc_check(qddc_controller *controller);

/* A fault in a few words, such as "frozen sensor". */
const char *qddc_fault_name(qddc_fault fault);

/* Optional: set the setpoint between two samples, and do the work that does not need the next one.
 * A qddc_step with NULL then takes less time. Returns false, and keeps the last setpoint, if this
 * one is not inside the limits and the sensors' ranges. */
bool qddc_aim(qddc_controller *controller, const double *setpoint);

#ifdef __cplusplus
}
#endif
