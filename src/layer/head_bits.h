/* Which blocks a head holds, as reads and writes must see it. A new bit is at first only in memory,
 * and reaches the map when a flush has made its data durable (rule 1):
 *
 *     clean --a bit is added--> dirty --a flush begins--> storing --the map is synced--> clean
 *
 * Clean stretches are only a cache of the map. */
#ifndef JBOD_LAYER_HEAD_BITS_H
#define JBOD_LAYER_HEAD_BITS_H

#include "block/block.h"
#include "layer/map.h"

struct head_bits;

/* Returns NULL without memory. */
struct head_bits *head_bits_new(struct map *map);
void head_bits_free(struct head_bits *head);

/* Fails with EBADMSG if the stretch is damaged. */
int head_bits_get(struct head_bits *head, uint64_t stretch, struct bits *bits, struct error *err);
/* Adds blocks whose data has been written. With `replaces_damage`, the map is not asked. */
int head_bits_add(struct head_bits *head, uint64_t stretch, const struct bits *blocks,
                  bool replaces_damage, struct error *err);
bool head_bits_are_durable(struct head_bits *head, uint64_t first_stretch, uint64_t last_stretch);
/* Whether so many wait for a flush that they should get one. */
bool head_bits_are_many(struct head_bits *head);
/* Flushes `data`, and then stores the bits that were added before. Sets `*has_stored` if any were.
 */
int head_bits_flush(struct head_bits *head, struct block *data, bool *has_stored,
                    struct error *err);

#endif
