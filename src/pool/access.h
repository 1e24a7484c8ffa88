/* Which key may do what with which volumes: lines of IDENTITY RIGHT PATTERN. */
#ifndef JBOD_POOL_ACCESS_H
#define JBOD_POOL_ACCESS_H

#include "wire/pool.h"

enum { MAX_ACCESS_RULES = 4096 };

struct access;

/* The caller releases the result with free. */
int access_parse(const char *text, size_t size, struct access **access, struct error *err);
int access_load(const char *path, struct access **access, struct error *err);

/* The highest right that any line gives. */
enum right access_right(const struct access *access, const char *identity, const char *volume);

#endif
