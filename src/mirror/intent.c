/* Chooses the bits of the write-intent bitmap that a change sets. sweep.c clears them.
 *
 * A change that finds its bit clear is a miss, and waits for a durable write to every copy. Writes
 * all over a large mirror would nearly all miss. So after many misses it sets every bit at once. A
 * spare bit is safe, but costs a comparison after a crash or an absence. */
#include "mirror/internal.h"

/* Misses count from the last sweep, and must reach both LEAST_MISSES and one in MOST_EXCESS of the
 * regions. So the bitmap never marks more than MOST_EXCESS times what was written. */
enum { LEAST_MISSES = 64, MOST_EXCESS = 8 };

static void set_bits(struct mirror *mirror, struct region_span span)
{
    regions_add(&mirror->intent, span);
    regions_add(&mirror->touched, span);
}

/* While a copy is behind, a clear bit says that it lacks nothing there, which is worth the wait. */
static void note_miss(struct mirror *mirror)
{
    if (++mirror->misses >= max_u64(LEAST_MISSES, divide_up(mirror->region_count, MOST_EXCESS)) &&
        mirror_copies_are_equal(mirror))
        set_bits(mirror, mirror_whole(mirror));
}

void mirror_enter_regions(struct mirror *mirror, struct region_span span)
{
    ASSERT_LOCKED(&mirror->lock);
    if (span.first < span.end && !regions_have(&mirror->intent, span.end - 1))
        note_miss(mirror);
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
