#ifndef JBOD_CLASSIC_CACHE_H
#define JBOD_CLASSIC_CACHE_H

/* The course's block cache, which the mdadm calls use. See libjbod(3). */
#include "jbod.h"

#include <stdbool.h>

/* These return 1 or -1. A cache has from 2 to 4096 entries. */
int cache_create(int entries);
int cache_destroy(void);
int cache_resize(int entries);
int cache_lookup(int disk, int block, uint8_t *buf);
/* A block that is already present is replaced. */
int cache_insert(int disk, int block, const uint8_t *buf);

void cache_update(int disk, int block, const uint8_t *buf);
bool cache_enabled(void);
void cache_print_hit_rate(void);

#endif
