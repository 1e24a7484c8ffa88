/* Chooses the bits of the write-intent bitmap that a change sets. sweep.c clears them.
 *
 * A change that finds its bit clear is a miss, and waits for a durable write to every copy. Writes
 * all over a large mirror would nearly all miss. So when misses come fast, each one sets the bits
 * of its neighbours too. A spare bit is safe: it costs a comparison after a crash or an absence. */
#include "mirror/internal.h"

/* A miss sets one bit for each of this many misses since the last sweep. */
enum { MISSES_PER_BIT = 16 };

static void set_bits(struct mirror *mirror, struct region_span span)
{
    regions_add(&mirror->intent, span);
    regions_add(&mirror->touched, span);
}

/* While a copy is behind, a clear bit says that it lacks nothing there, which is worth the wait. */
static void note_miss(struct mirror *mirror, uint32_t region)
{
    uint32_t width = ++mirror->misses / MISSES_PER_BIT;
    if (width > 1 && mirror_copies_are_equal(mirror))
        set_bits(mirror, (struct region_span){
                             region, (uint32_t)min_u64(region + width, mirror->region_count)});
}

void mirror_enter_regions(struct mirror *mirror, struct region_span span)
{
    ASSERT_LOCKED(&mirror->lock);
    if (span.first < span.end && !regions_have(&mirror->intent, span.end - 1))
        note_miss(mirror, span.end - 1);
    set_bits(mirror, span);
    for (uint32_t region = span.first; region < span.end; region++)
        mirror->changes_under_way[region]++;
}

void mirror_leave_regions(struct mirror *mirror, struct region_span span, bool has_succeeded)
{
    ASSERT_LOCKED(&mirror->lock);
    for (uint32_t region = span.first; region < span.end; region++) {
        assert(!has_succeeded || regions_have(&mirror->stored_intent, region)); /* Rule 1. */
        assert(mirror->changes_under_way[region] > 0);
        mirror->changes_under_way[region]--;
    }
}
