/* The lines of a configuration file, in any form that text.h reads. A '#' at the start of a line,
 * or after a space, begins a comment. */
#ifndef JBOD_UTIL_CONFIG_H
#define JBOD_UTIL_CONFIG_H

#include "util/error.h"

enum { CONFIG_MAX_SIZE = 1 << 20, CONFIG_MAX_LINE = 8192 };

/* Calls `take` for each line that is not blank, without its comment and outer spaces. `take` may
 * change the line. The first failure ends the reading, and its message names the line. */
int config_read(const char *text, size_t size,
                int (*take)(void *context, char *line, struct error *err), void *context,
                struct error *err);

/* Removes the spaces at both ends, in place. */
char *config_trim(char *text);

#endif
