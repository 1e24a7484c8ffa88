/* Labels for the unit tests and the fuzzer's seeds. */
#ifndef JBOD_TESTS_SAMPLE_LABEL_H
#define JBOD_TESTS_SAMPLE_LABEL_H

#include "label/label.h"

/* The first member of a two-copy mirror in a RAID 10. */
static const struct label SAMPLE_LABEL = {
    .shape = {{{0xaa}}, LEVEL_RAID10, 3, 2, 65536, HEADER_SIZE, false},
    .mirror = 1,
    .data_size = 1 << 30,
    .region_size = 1 << 16,
    .member = {{1}},
    .writer = 70,
    .events = 10,
    .roster_size = 2,
    .roster = {{{{1}}, {{0}}, COPY_IN_SYNC, 70, 9, 70, "first:3333", false, 0, {{0}}, false},
               {{{2}}, {{3}}, COPY_STALE, 50, 5, 60, "second:3333", false, 0, {{0}}, false}},
};

/* A volume with a witness, whose second copy is being replaced. */
static const struct label SAMPLE_VOLUME_LABEL = {
    .shape = {{{0xbb}}, LEVEL_MIRROR, 1, 2, 0, 1 << 20, true},
    .data_size = 1 << 30,
    .region_size = 1 << 16,
    .member = {{1}},
    .writer = 70,
    .events = 10,
    .roster_size = 4,
    .roster = {{{{1}}, {{0}}, COPY_IN_SYNC, 70, 9, 70, "first:3333", false, 0, {{11}}, true},
               {{{2}}, {{0}}, COPY_STALE, 50, 5, 60, "second:3333", false, 0, {{12}}, true},
               {{{3}}, {{0}}, COPY_WITNESS, 70, 9, 70, "third:3333", false, 0, {{13}}, true},
               {{{4}}, {{2}}, COPY_EMPTY, 70, 9, 70, "fourth:3333", false, 7, {{14}}, false}},
    .term = 4,
    .needs_majority = true,
};

#endif
