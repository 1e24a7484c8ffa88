/* What the command-line programs share. */
#ifndef JBOD_CLI_CLI_H
#define JBOD_CLI_CLI_H

#include "util/error.h"

#include <getopt.h>
#include <stdnoreturn.h>

enum { EXIT_USAGE = 2, OPTION_HELP = 'h', OPTION_VERSION = 'V' };

#define COMMON_OPTIONS                                                                             \
    {"help", no_argument, NULL, OPTION_HELP}, {"version", no_argument, NULL, OPTION_VERSION},      \
    {                                                                                              \
        0                                                                                          \
    }

/* Call first. A disk or socket that got the number of a closed stream would receive its output. */
void reserve_standard_streams(void);

/* getopt_long that deals with --help, --version and unknown options itself. */
int next_option(int argc, char **argv, const char *letters, const struct option *options,
                const char *usage);

/* Prints "program: line" on stderr. */
void print_warning(const char *line);
/* These print "program: message" on stderr and exit. */
noreturn void die(int status, const char *format, ...) PRINTF_LIKE(2, 3);
void die_on_error(int rc, int status, const struct error *err);

/* Returns `status`, unless standard output could not be written. */
int finish_output(int status);

#endif
