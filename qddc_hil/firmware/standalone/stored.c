/* Tables that are seldom read stay in flash on an AVR, which would copy any others into its RAM. */
#if defined(__FLASH) && !defined(__STRICT_ANSI__)
#define STORED __flash
#else
#define STORED
#endif
