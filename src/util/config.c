#include "util/config.h"

#include "util/text.h"

#include <string.h>

char *config_trim(char *text)
{
    text += strspn(text, " \t");
    size_t length = strlen(text);
    while (length && strchr(" \t", text[length - 1]))
        text[--length] = '\0';
    return text;
}

static char *without_comment(char *line)
{
    for (char *at = line; (at = strchr(at, '#')); at++) {
        if (at == line || strchr(" \t", at[-1])) {
            *at = '\0';
            break;
        }
    }
    return config_trim(line);
}

int config_read(const char *text, size_t size,
                int (*take)(void *context, char *line, struct error *err), void *context,
                struct error *err)
{
    struct text_reader reader = text_reader_for((const uint8_t *)text, size);
    char line[CONFIG_MAX_LINE + 1];
    for (size_t number = 1, length; reader.at < reader.end; number++) {
        int rc = text_read_line(&reader, line, CONFIG_MAX_LINE, &length, err);
        if (!rc && strlen(line) != length)
            rc = FAIL(err, EINVAL, "it has a NUL byte, so the file is not text");
        char *content = rc ? NULL : without_comment(line);
        if (rc || (*content && take(context, content, err)))
            return FAIL_WITHIN(err, "line %zu", number);
    }
    return 0;
}
