/* A table with this mark stays in flash on an AVR, which would copy any other into its RAM. */
#if defined(__FLASH) && !defined(__STRICT_ANSI__)
#define QDDC_STORED __flash
#else
#define QDDC_STORED
#endif
