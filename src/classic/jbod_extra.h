/* What libjbod adds to the course's interface. See libjbod(3). */
#ifndef JBOD_CLASSIC_JBOD_EXTRA_H
#define JBOD_CLASSIC_JBOD_EXTRA_H

#include <stdbool.h>
#include <stdint.h>

/* One line on why the last call failed, naming the server and the cause. */
const char *jbod_error_message(void);

/* These return 0 or -1, and apply from the next connection. */
int jbod_set_dialect(const char *name);
int jbod_set_psk(const char *path);

/* The signature of a block of the JBOD that the mdadm calls use, as 256 bytes. 0 or -1. */
int jbod_sign_block(int disk, int block, uint8_t *text);

/* These apply from the next cache_create. */
void cache_set_write_back(bool write_back);
void cache_set_evict_newest(bool evict_newest);

#endif
