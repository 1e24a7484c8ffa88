#include "label/regions.h"

#include "util/numbers.h"
#include "util/seal.h"

enum { SECTOR = 512, SECTOR_BYTES = SECTOR - SEAL_SIZE, SECTOR_REGIONS = 8 * SECTOR_BYTES };

void regions_add(struct regions *set, struct region_span span)
{
    for (uint32_t region = span.first; region < span.end; region++)
        regions_put(set, region, true);
}

void regions_merge(struct regions *set, const struct regions *other)
{
    for (size_t i = 0; i < sizeof set->bits; i++)
        set->bits[i] |= other->bits[i];
}

uint32_t regions_first(const struct regions *set, struct region_span span)
{
    uint32_t region = span.first;
    while (region < span.end && !regions_have(set, region))
        region = set->bits[region / 8] ? region + 1 : (region | 7) + 1;
    return region < span.end ? region : span.end;
}

uint32_t regions_count(const struct regions *set, struct region_span span)
{
    uint32_t count = 0;
    for (uint32_t region = span.first; region < span.end;) {
        bool whole_byte = region % 8 == 0 && span.end - region >= 8;
        count += whole_byte ? (uint32_t)__builtin_popcount(set->bits[region / 8])
                            : regions_have(set, region);
        region += whole_byte ? 8 : 1;
    }
    return count;
}

size_t bitmap_size(uint32_t region_count)
{
    return divide_up(region_count, SECTOR_REGIONS) * SECTOR;
}

void bitmap_encode(const struct regions *set, uint32_t region_count, uint8_t bytes[HEADER_PAGE])
{
    for (size_t sector = 0; sector * SECTOR < bitmap_size(region_count); sector++) {
        memcpy(bytes + sector * SECTOR, set->bits + sector * SECTOR_BYTES, SECTOR_BYTES);
        seal(bytes + sector * SECTOR, SECTOR);
    }
}

bool bitmap_is_present(const uint8_t bytes[HEADER_PAGE])
{
    return is_sealed(bytes, SECTOR);
}

void bitmap_decode(const uint8_t bytes[HEADER_PAGE], uint32_t region_count, struct regions *set)
{
    memset(set, 0, sizeof *set);
    for (size_t sector = 0; sector * SECTOR < bitmap_size(region_count); sector++) {
        if (is_sealed(bytes + sector * SECTOR, SECTOR))
            memcpy(set->bits + sector * SECTOR_BYTES, bytes + sector * SECTOR, SECTOR_BYTES);
        else
            memset(set->bits + sector * SECTOR_BYTES, 0xff, SECTOR_BYTES);
    }
    for (uint32_t region = region_count; region % 8; region++)
        regions_put(set, region, false);
    size_t used = (region_count + 7) / 8;
    memset(set->bits + used, 0, sizeof set->bits - used);
}
