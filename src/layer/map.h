/* Which blocks a layer holds. The rest show through from its parent, so a bit that is wrongly clear
 * would serve old data with a good sum. Holes are no evidence, therefore, and the map is explicit:
 *
 *     jbod.map     | header | page 0: 8 stretches | hole | page 2 | ...    a sealed sector a
 * stretch jbod.index   | which pages have been written |                       sealed sectors too
 *
 * The index only lets a page that has turned to zeros be told from one that was never written. It
 * is written after the pages are durable, and is made again from them if it is damaged. */
#ifndef JBOD_LAYER_MAP_H
#define JBOD_LAYER_MAP_H

#include "layer/bits.h"

struct map;

/* Durably makes an empty one. `salt` tells this layer's sectors from another's. */
int map_create(const char *dir, uint64_t salt, struct error *err);
/* EBADMSG means that it is missing, or not this layer's. */
int map_open(const char *dir, uint64_t salt, struct map **map, struct error *err);
void map_close(struct map *map);

/* The first stretch from `stretch` on that may have a bit set, or NO_STRETCH. Does no I/O. */
uint64_t map_next(struct map *map, uint64_t stretch);
bool map_may_hold(struct map *map, uint64_t stretch);
/* Fails with EBADMSG if the stretch is damaged. */
int map_load(struct map *map, uint64_t stretch, struct bits *bits, struct error *err);
/* The same, for bits that no crash can take back. */
int map_load_durable(struct map *map, uint64_t stretch, struct bits *bits, struct error *err);

/* Takes the room for a stretch's bits, so that storing them cannot fail for lack of it. */
int map_reserve(struct map *map, uint64_t stretch, struct error *err);
/* Replaces those stretches. With `sync`, all that has been stored is durable on return. After a
 * failed sync, every call fails. */
int map_store(struct map *map, const struct stretch_bits *items, size_t count, bool sync,
              struct error *err);

enum { MAP_PAGE_STRETCHES = 8 };

/* Gives the first stretch of a page that has been stored since this last gave it, or NO_STRETCH. */
uint64_t map_take_stored_page(struct map *map);

#endif
