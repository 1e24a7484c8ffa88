/* How an array's mirrors make up its export. A growth replaces the view, and requests under way
 * finish on the old one. */
#ifndef JBOD_ARRAY_VIEW_H
#define JBOD_ARRAY_VIEW_H

#include "mirror/mirror.h"

struct piece {
    struct block block;
    struct block *part;
    uint32_t part_index;
    uint64_t skip, start; /* In the part; in a linear export. */
};

struct view {
    struct block *whole; /* For ranges. */
    struct block *row;   /* Each part once, for flushes and traits. */
    struct view *older;
    uint64_t chunk;
    size_t part_count, piece_count;
    uint64_t used[MAX_MEMBERS]; /* Of each part. */
    struct piece pieces[];
};

/* `bases` are the parts' sizes before any of `growth`. */
int view_open(struct block *const *parts, const uint64_t *bases, size_t count, uint64_t chunk,
              const struct growth *growth, struct workers *workers, struct view **view,
              struct error *err);
/* Closes the older ones too. */
void view_close(struct view *view);
/* Returns where a part's byte is in the export, or NO_OFFSET, and shortens `*length` to what
 * follows it there. */
uint64_t view_locate(const struct view *view, uint32_t part, uint64_t offset, uint64_t *length);

#endif
