/* A copy that was away still stores what has been trimmed since. A resync goes from front to back,
 * so on a nearly full server it could run out of room before it reaches that. Such a copy therefore
 * gets the holes first. The resync itself follows in full, so this pass cannot make it wrong. */
#include "mirror/internal.h"

enum { LONGEST_STEP = GIB };

/* Returns how much of the range it has dealt with. */
static uint64_t trim_if_hole(struct mirror *mirror, uint64_t offset, uint64_t length)
{
    struct comparison *comparison = comparison_begin(mirror, ROLE_RESYNCING, offset, length);
    if (!comparison)
        return length;
    uint64_t data, hole = comparison_find_hole(comparison, length, &data);
    unsigned behind = ((1U << comparison->fanout.count) - 1) & ~comparison_active(comparison);
    length = hole ? comparison_copy_hole(comparison, behind, hole) : data;
    struct error ignored; /* The resync meets the same failure. */
    comparison_end(comparison, &ignored);
    return length;
}

bool mirror_free_room(struct mirror *mirror)
{
    struct regions pending;
    pthread_mutex_lock(&mirror->lock);
    if (mirror->has_cramped_arrival)
        mirror->upkeep.unfreed = (struct block_range){0, mirror->block.size};
    mirror->has_cramped_arrival = false;
    struct block_range *rest = &mirror->upkeep.unfreed;
    uint64_t region_size = mirror->label.region_size, end = rest->offset + rest->length;
    if (rest->length) {
        mirror_pending(mirror, &pending);
        uint64_t next = regions_first(&pending, mirror_span(mirror, rest->offset, rest->length));
        rest->offset = min_u64(end, max_u64(rest->offset, next * region_size));
        rest->length = end - rest->offset;
    }
    pthread_mutex_unlock(&mirror->lock);
    if (!rest->length)
        return false;

    struct range_hold hold;
    uint64_t length = min_u64(rest->length, LONGEST_STEP);
    range_acquire(&mirror->ranges, &hold, rest->offset, rest->offset + length);
    length = min_u64(length, trim_if_hole(mirror, rest->offset, length));
    range_release(&mirror->ranges, &hold);
    rest->offset += length;
    rest->length -= length;
    return true;
}
