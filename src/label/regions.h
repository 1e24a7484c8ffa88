/* A set of a mirror's regions, and its stored form, the write-intent bitmap. */
#ifndef JBOD_LABEL_REGIONS_H
#define JBOD_LABEL_REGIONS_H

#include "label/label.h"

struct regions {
    uint8_t bits[MAX_REGIONS / 8];
};

/* Region numbers [first, end). */
struct region_span {
    uint32_t first, end;
};

static inline bool regions_have(const struct regions *set, uint32_t region)
{
    return set->bits[region / 8] >> region % 8 & 1;
}

static inline void regions_put(struct regions *set, uint32_t region, bool present)
{
    uint8_t mask = (uint8_t)(1U << region % 8);
    set->bits[region / 8] = (uint8_t)((set->bits[region / 8] & ~mask) | (present ? mask : 0));
}

void regions_add(struct regions *set, struct region_span span);
void regions_merge(struct regions *set, const struct regions *other);
uint32_t regions_count(const struct regions *set, struct region_span span);
/* Returns span.end if there is none. */
uint32_t regions_first(const struct regions *set, struct region_span span);

size_t bitmap_size(uint32_t region_count);
void bitmap_encode(const struct regions *set, uint32_t region_count, uint8_t bytes[HEADER_PAGE]);
/* Every region of a damaged sector counts as set. */
void bitmap_decode(const uint8_t bytes[HEADER_PAGE], uint32_t region_count, struct regions *set);
bool bitmap_is_present(const uint8_t bytes[HEADER_PAGE]);

#endif
