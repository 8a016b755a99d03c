/* The code that the guard has the law aim at while it questions reading j, or else NULL. */
static inline const uint16_t *question(const qddc_controller *controller, int j) {
#if QDDC_GUARD
    const qddc_answering *answering = &controller->watches[j].answering;
    return answering->asking ? &answering->aim : NULL;
#else
    (void)controller, (void)j;
    return NULL;
#endif
}
