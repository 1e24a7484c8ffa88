/* Replays conversations recorded from vendor servers against ours. */
#include "raw_client.h"
#include "support.h"

#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#ifndef SHARED_DIR
#define SHARED_DIR "../shared"
#endif

SUITE(transcripts);

static struct raw_client raw;

/* Sends the bytes of a '>' line, or expects those of a '<' line, where ".." is any byte. */
static void play(const char *line, const char *path, unsigned number)
{
    uint8_t bytes[1024] = {0};
    size_t size = strspn(line + 2, "0123456789abcdef.") / 2;
    CHECK(size && size <= sizeof bytes);
    if (*line == '<')
        SUCCEEDS(stream_read(&raw.stream, bytes, size, &err));
    for (size_t i = 0; i < size; i++) {
        const char digits[] = {line[2 + 2 * i], line[3 + 2 * i], '\0'};
        uint8_t byte = (uint8_t)strtoul(digits, NULL, 16);
        if (*line == '>')
            bytes[i] = byte;
        else if (*digits != '.' && bytes[i] != byte)
            cr_assert_fail("%s:%u: byte %zu is %02x, not %s", path, number, i, bytes[i], digits);
    }
    if (*line == '>')
        SUCCEEDS(stream_write(&raw.stream, bytes, size, NULL, 0, &err));
}

static void replay(const char *dialect, bool no_extension)
{
    char path[PATH_MAX], line[4096];
    snprintf(path, sizeof path, "%s/vendor-transcripts/%s.txt", SHARED_DIR, dialect);
    FILE *file = fopen(path, "r");
    CHECK(file);
    raw_start(&raw, dialect_named(dialect), no_extension);
    unsigned replies = 0;
    for (unsigned number = 1; fgets(line, sizeof line, file); number++) {
        if (strcmp(line, "reconnect\n") == 0) {
            raw_disconnect(&raw);
            raw_connect(&raw);
        } else if (*line != '#' && *line != '\n') {
            play(line, path, number);
            replies += *line == '<';
        }
    }
    CHECK(replies && !stream_buffered(&raw.stream));
    raw_stop(&raw);
    fclose(file);
}

Test(transcripts, our_server_answers_as_the_vendors_do)
{
    if (access(SHARED_DIR, F_OK)) {
        /* Criterion shows a skip only when verbose, and fails the run for a logged warning. */
        fputs("SKIPPED the vendor transcripts: there is no " SHARED_DIR "\n", stderr);
        cr_skip_test("there is no " SHARED_DIR);
    }
    for (size_t i = 0; i < PUBLISHED_DIALECTS; i++) {
        replay(DIALECT_NAMES[i], false);
        replay(DIALECT_NAMES[i], true);
    }
}
