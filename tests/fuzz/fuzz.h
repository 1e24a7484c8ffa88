/* The fuzz targets. They share one program, which saves a sanitized link for each. */
#ifndef JBOD_TESTS_FUZZ_H
#define JBOD_TESTS_FUZZ_H

#include "util/bytes.h"
#include "util/error.h"
#include "util/numbers.h"

#include <assert.h>
#include <stdlib.h>

enum { FUZZ_INPUT_SIZE = 16384 };

struct fuzz_target {
    const char *name;
    void (*make_seeds)(void);
    void (*run)(const uint8_t *data, size_t size);
};

extern const struct fuzz_target FUZZ_SERVER, FUZZ_CLIENT, FUZZ_LABEL, FUZZ_STATE, FUZZ_DESCRIPTION,
    FUZZ_TRACE, FUZZ_CONTROL, FUZZ_KEYS, FUZZ_SUMS, FUZZ_GROWTH, FUZZ_NOTE, FUZZ_POOL, FUZZ_CENSUS,
    FUZZ_POOL_CONF, FUZZ_ACCESS, FUZZ_RECORD, FUZZ_VOTES, FUZZ_MANIFEST;

void add_seed(const void *bytes, size_t size);

/* Tags and sessions count up on each thread, from 0 or `last`, so that an input can match them. */
void restart_tokens(uint64_t last);

/* Whatever the input, a message must be one line that is safe to log. */
void check_line(const char *line);

/* Returns whether `rc` is success, and checks the explanation if not. */
bool accepted(int rc, const struct error *err);

#endif
