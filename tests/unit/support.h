/* What every unit test uses: assertions on the project's errors, and seeded random numbers. */
#ifndef JBOD_TESTS_SUPPORT_H
#define JBOD_TESTS_SUPPORT_H

#include "util/error.h"
#include "util/numbers.h"

#include <criterion/criterion.h>
#include <string.h>

/* Only ends a hang; no test comes near it. */
#define SUITE(name) TestSuite(name, .timeout = 120)

/* Criterion runs each test in a process of its own, so these start afresh. */
static struct error err __attribute__((unused));
static uint64_t random_state = 1;

static inline void check_at(bool passed, const char *file, int line, const char *text)
{
    if (passed)
        return;
    cr_assert_fail("%s:%d: %s (last error: %s)", file, line, text, err.text);
    abort();
}

/* As one call, this costs the compiler and the analyser far less than cr_assert does. */
#define CHECK(condition) check_at(condition, __FILE__, __LINE__, #condition)
#define SUCCEEDS(call) check_at((call) == 0, __FILE__, __LINE__, #call)
#define SAME_BYTES(a, b, size) CHECK(memcmp(a, b, size) == 0)
#define SAME_TEXT(a, b) CHECK(strcmp(a, b) == 0)

static inline uint32_t random_below(uint64_t limit)
{
    random_state = random_state * UINT64_C(6364136223846793005) + 1;
    return (uint32_t)((random_state >> 32) % limit);
}

static inline void random_fill(void *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)random_below(256);
}

#endif
