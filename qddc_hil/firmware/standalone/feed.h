/* The feed-forward's memory. Its signals are each setpoint's ramp, and each disturbance's change. */
typedef struct {
    double lags[QDDC_SIGNALS][QDDC_LAGS];
    double setpoint[QDDC_SENSORS], move[QDDC_SENSORS];
    double drive[QDDC_SENSORS], pushed[QDDC_SENSORS], owed[QDDC_SENSORS];
#if QDDC_MEASURED
    double measured[QDDC_MEASURED], felt[QDDC_MEASURED]; /* from their usual values */
    int16_t taken[QDDC_SENSORS];                         /* what the guard counts for those */
#endif
    bool stepped;
} qddc_feed;
