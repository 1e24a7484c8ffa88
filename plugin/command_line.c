#include "command_line.h"

#include "util/file.h"
#include "util/numbers.h"

#include <stdlib.h>
#include <string.h>

/* nbdkit's options that take a value, which may itself look like an option. */
static const char SHORT_WITH_VALUE[] = "DegipPtuU";
static const char *const LONG_WITH_VALUE[] = {"debug",
                                              "export",
                                              "export-name",
                                              "exportname",
                                              "filter",
                                              "group",
                                              "ip-addr",
                                              "ipaddr",
                                              "log",
                                              "mask-handshake",
                                              "pid-file",
                                              "pidfile",
                                              "port",
                                              "run",
                                              "selinux-label",
                                              "threads",
                                              "timeout",
                                              "tls",
                                              "tls-certificates",
                                              "tls-psk",
                                              "unix",
                                              "user"};

/* A long option may be abbreviated. */
static bool abbreviates(const char *word, const char *name)
{
    return strncmp(word, name, strlen(word)) == 0;
}

/* Returns whether the next word is this one's value. */
static bool read_option(const char *word, bool *read_only)
{
    if (word[1] != '-') {
        size_t flags = strcspn(word + 1, SHORT_WITH_VALUE);
        *read_only |= memchr(word + 1, 'r', flags) != NULL;
        return flags + 2 == strlen(word);
    }
    const char *name = word + 2;
    *read_only |=
        strlen(name) >= 2 && (abbreviates(name, "readonly") || abbreviates(name, "read-only"));
    bool has_value = false;
    for (size_t i = 0; i < COUNT_OF(LONG_WITH_VALUE); i++)
        has_value |= abbreviates(name, LONG_WITH_VALUE[i]);
    return has_value;
}

bool nbdkit_has_read_only_option(void)
{
    char *words;
    size_t size;
    struct error ignored;
    if (file_load("/proc/self/cmdline", 8 * MIB, &words, &size, &ignored))
        return false;
    bool read_only = false, is_value = true; /* The first word is the program. */
    for (const char *word = words; word < words + size; word += strlen(word) + 1) {
        if (!is_value && strcmp(word, "--") == 0)
            break;
        is_value = !is_value && word[0] == '-' && word[1] && read_option(word, &read_only);
    }
    free(words);
    return read_only;
}
