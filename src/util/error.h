/* Errors: a function returns 0 or an errno value, and explains a failure in a `struct error`. */
#ifndef JBOD_UTIL_ERROR_H
#define JBOD_UTIL_ERROR_H

#include <errno.h>
#include <stdarg.h>
#include <stddef.h>

#define PRINTF_LIKE(string, first) __attribute__((format(printf, string, first)))

struct error {
    int code;
    char text[768]; /* One printable line. */
};

int error_set(struct error *err, int code, const char *format, ...) PRINTF_LIKE(3, 4);
int error_set_errno(struct error *err, const char *format, ...) PRINTF_LIKE(2, 3);
int error_prepend(struct error *err, const char *format, ...) PRINTF_LIKE(2, 3);

/* Formats like vsnprintf, then replaces control characters, which could forge log lines. */
void format_line(char *line, size_t size, const char *format, va_list args) PRINTF_LIKE(3, 0);

/* Lets compilers and analysers see that the macros below never yield success. */
static inline int error_nonzero(int code)
{
    return code ? code : EIO;
}

#define FAIL(err, ...) error_nonzero(error_set(err, __VA_ARGS__))
/* Takes the code from errno and appends its description. */
#define FAIL_ERRNO(err, ...) error_nonzero(error_set_errno(err, __VA_ARGS__))
/* Puts "context: " before an error that is already set. */
#define FAIL_WITHIN(err, ...) error_nonzero(error_prepend(err, __VA_ARGS__))
#define FAIL_MEMORY(err) FAIL(err, ENOMEM, "out of memory")

#endif
