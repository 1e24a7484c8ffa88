#include "util/log.h"

void log_line(log_sink sink, const char *format, ...)
{
    if (!sink)
        return;
    char line[1024];
    va_list args;
    va_start(args, format);
    format_line(line, sizeof line, format, args);
    va_end(args);
    sink(line);
}
