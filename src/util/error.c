#include "util/error.h"

#include <stdio.h>
#include <string.h>

void format_line(char *line, size_t size, const char *format, va_list args)
{
    vsnprintf(line, size, format, args);
    for (char *at = line; *at; at++)
        if ((unsigned char)*at < ' ' || *at == 0x7f)
            *at = '?';
}

int error_set(struct error *err, int code, const char *format, ...)
{
    char text[sizeof err->text]; /* The arguments may point into `err`. */
    va_list args;
    va_start(args, format);
    format_line(text, sizeof text, format, args);
    va_end(args);
    memcpy(err->text, text, strlen(text) + 1);
    err->code = code;
    return code;
}

int error_set_errno(struct error *err, const char *format, ...)
{
    int code = errno;
    char cause[128];
    va_list args;
    va_start(args, format);
    format_line(err->text, sizeof err->text, format, args);
    va_end(args);
#ifdef __GLIBC__
    const char *text = strerror_r(code, cause, sizeof cause);
#else
    const char *text = strerror_r(code, cause, sizeof cause) ? "unknown error" : cause;
#endif
    return error_set(err, code, "%s: %s", err->text, text);
}

int error_prepend(struct error *err, const char *format, ...)
{
    char context[sizeof err->text];
    va_list args;
    va_start(args, format);
    format_line(context, sizeof context, format, args);
    va_end(args);
    return error_set(err, err->code, "%s: %s", context, err->text);
}
