/* The summary is the record at the start of a table. It holds what a start must know without
 * reading the pages, which can take gigabytes. docs/formats.md has the bytes.
 *
 *     | summary, slot 0 | summary, slot 1 | page 0 | page 1 | ...
 *
 * Saves alternate between the slots, so a torn one leaves the summary before it. */
#ifndef JBOD_INTEGRITY_SUMMARY_H
#define JBOD_INTEGRITY_SUMMARY_H

#include "integrity/integrity.h"

enum {
    SUMMARY_SIZE = 8192,
    PAGES_START = 2 * SUMMARY_SIZE,
    PAGE_BYTES = 512, /* One sector, so that a power cut cannot tear it. */
    PAGE_BLOCKS = 55,
    REGIONS = 8192,
    OVERWRITE_RANGES = 64,
};

struct region_set {
    uint8_t bits[REGIONS / 8];
};

/* Blocks whose data may be being replaced. See overwrites.c. */
struct overwrite_range {
    uint64_t first;
    uint32_t count; /* 0 in a free place. */
};

struct summary {
    uint64_t sequence;    /* Counts the saves. */
    uint64_t size;        /* Of the data. */
    uint64_t salt;        /* Part of each page's seal, so that another table's page is refused. */
    uint64_t epoch;       /* Random, and new after each crash. See table.c. */
    uint64_t known_pages; /* An absent page below it stands for zeros, and above it for no sums. */
    bool blanked; /* A disk was found blank, and not all its blocks are recorded as damaged yet. */
    struct region_set unsettled; /* The data and the sums on the disk may disagree. */
    struct region_set suspect;   /* Unsettled at a crash, and not yet examined. */
    struct region_set in_doubt;  /* May hold blocks that are in doubt. */
    struct {
        uint64_t sentinel; /* One more than the offset of a byte that is not zero, or 0. */
        uint64_t mtime;    /* Valid only while no region is unsettled. */
    } disks[INTEGRITY_MAX_DISKS];
    /* Whether the next two can be trusted. If not, a crash makes whole regions suspect. An older
     * release writes zeros in place of all three. */
    bool lists_overwrites;
    uint32_t fresh_since; /* A page that was stored at an earlier tick has no fresh entries. */
    struct overwrite_range overwrites[OVERWRITE_RANGES];
};

void summary_encode(const struct summary *summary, uint8_t bytes[SUMMARY_SIZE]);
/* Takes the newer of the two slots that are whole. */
int summary_decode(const uint8_t slots[PAGES_START], struct summary *summary, struct error *err);

uint64_t pages_for(uint64_t data_size);
uint64_t region_blocks_for(uint64_t data_size);
/* Keeps what the sets cover, although regions may become larger. */
void summary_grow(struct summary *summary, uint64_t size);

static inline bool region_is_in(const struct region_set *set, uint64_t region)
{
    return set->bits[region / 8] >> region % 8 & 1;
}

static inline void region_add(struct region_set *set, uint64_t region)
{
    set->bits[region / 8] |= (uint8_t)(1u << region % 8);
}

static inline void region_remove(struct region_set *set, uint64_t region)
{
    set->bits[region / 8] &= (uint8_t) ~(1u << region % 8);
}

#endif
