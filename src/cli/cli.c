#include "cli/cli.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

void reserve_standard_streams(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDONLY) != fd) /* Writes still fail. */
            exit(EXIT_FAILURE);
}

int next_option(int argc, char **argv, const char *letters, const struct option *options,
                const char *usage)
{
    int option = getopt_long(argc, argv, letters, options, NULL);
    if (option == '?')
        die(EXIT_USAGE, "try --help");
    if (option == OPTION_HELP)
        fputs(usage, stdout);
    else if (option == OPTION_VERSION)
        printf("%s (%s) %s\n", program_invocation_short_name, PACKAGE_NAME, PACKAGE_VERSION);
    else
        return option;
    exit(finish_output(EXIT_SUCCESS));
}

void print_warning(const char *line)
{
    fprintf(stderr, "%s: %s\n", program_invocation_short_name, line);
}

void die(int status, const char *format, ...)
{
    char line[2048];
    va_list args;
    va_start(args, format);
    format_line(line, sizeof line, format, args);
    va_end(args);
    fflush(stdout);
    print_warning(line);
    exit(status);
}

void die_on_error(int rc, int status, const struct error *err)
{
    if (rc)
        die(status, "%s", err->text);
}

int finish_output(int status)
{
    if (fflush(stdout) || ferror(stdout))
        die(EXIT_FAILURE, "cannot write the output: %s", strerror(errno));
    return status;
}
