#include "pool/access.h"

#include "transport/psk.h"
#include "util/config.h"
#include "util/file.h"

#include <fnmatch.h>
#include <stdlib.h>
#include <sys/stat.h>

enum { PATTERN_SIZE = 2 * VOLUME_NAME_SIZE };

struct access {
    size_t count, capacity;
    struct rule {
        char identity[PSK_USER_SIZE], pattern[PATTERN_SIZE];
        enum right right;
    } rules[];
};

/* Cuts the last word off `line`, which has no outer spaces. Gives NULL if it is the only one. */
static char *cut_last_word(char *line)
{
    size_t start = strlen(line);
    while (start && !strchr(" \t", line[start - 1]))
        start--;
    if (!start)
        return NULL;
    line[start - 1] = '\0';
    config_trim(line);
    return line + start;
}

/* It reads from the right, since an identity may have spaces. Messages quote no line, in case the
 * key file was named by mistake. */
static int parse_rule(char *line, struct rule *rule, struct error *err)
{
    char *pattern = cut_last_word(line), *right = pattern ? cut_last_word(line) : NULL;
    if (!right)
        return FAIL(err, EINVAL, "not IDENTITY RIGHT PATTERN, such as: web write web-*");
    if (!(rule->right = right_parse(right)))
        return FAIL(err, EINVAL, "the word before the pattern must be read, write or admin");
    if (strlen(line) >= sizeof rule->identity)
        return FAIL(err, EINVAL, "an identity has at most %d bytes", PSK_USER_SIZE - 1);
    size_t length =
        strspn(pattern, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_*?");
    if (pattern[length] || length >= sizeof rule->pattern)
        return FAIL(err, EINVAL, "a pattern is a volume's name, in which * and ? are wildcards");
    memcpy(rule->identity, line, strlen(line) + 1);
    memcpy(rule->pattern, pattern, length + 1);
    return 0;
}

static int add_rule(void *context, char *line, struct error *err)
{
    struct access **access = context;
    if ((*access)->count == MAX_ACCESS_RULES)
        return FAIL(err, EINVAL, "more than %d rules", MAX_ACCESS_RULES);
    if ((*access)->count == (*access)->capacity) {
        size_t capacity = 2 * (*access)->capacity + 4;
        struct access *larger = realloc(*access, sizeof *larger + capacity * sizeof(struct rule));
        if (!larger)
            return FAIL_MEMORY(err);
        larger->capacity = capacity;
        *access = larger;
    }
    return parse_rule(line, &(*access)->rules[(*access)->count++], err);
}

int access_parse(const char *text, size_t size, struct access **access, struct error *err)
{
    if (!(*access = calloc(1, sizeof **access)))
        return FAIL_MEMORY(err);
    int rc = config_read(text, size, add_rule, access, err);
    /* A file that is being rewritten is empty for a moment, and must not end every session. */
    if (!rc && !(*access)->count)
        rc = FAIL(err, EINVAL, "it has no rule; write lines of IDENTITY RIGHT PATTERN");
    if (rc) {
        free(*access);
        *access = NULL;
    }
    return rc;
}

int access_load(const char *path, struct access **access, struct error *err)
{
    struct stat status;
    char *text;
    size_t size;
    if (!stat(path, &status) && !S_ISREG(status.st_mode)) /* A FIFO would wait for a writer. */
        return FAIL(err, EINVAL, "access file %s is not a regular file", path);
    if (file_load(path, CONFIG_MAX_SIZE, &text, &size, err))
        return FAIL_WITHIN(err, "access file");
    int rc = access_parse(text, size, access, err);
    free(text);
    return rc ? FAIL_WITHIN(err, "access file %s", path) : 0;
}

enum right access_right(const struct access *access, const char *identity, const char *volume)
{
    enum right highest = RIGHT_NONE;
    for (const struct rule *rule = access->rules; rule < access->rules + access->count; rule++)
        if (rule->right > highest && strcmp(rule->identity, identity) == 0 &&
            fnmatch(rule->pattern, volume, 0) == 0)
            highest = rule->right;
    return highest;
}
