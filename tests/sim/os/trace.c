#include "trace.h"

#include "scheduler.h"

enum trace_level trace_level;
static FILE *output;
static char verdict[1024];

void trace_begin(enum trace_level level, FILE *out)
{
    trace_level = level;
    output = out;
    verdict[0] = '\0';
}

void trace_line(const char *format, ...)
{
    int error = errno;
    va_list args;
    va_start(args, format);
    fprintf(output, "%11.6f %-9s ", (double)now / SECOND, self->process->name);
    vfprintf(output, format, args);
    fputc('\n', output);
    va_end(args);
    errno = error;
}

void violation(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    vsnprintf(verdict, sizeof verdict, format, args);
    va_end(args);
    TRACE("VIOLATION: %s", verdict);
    scheduler_stop();
}

const char *trace_violation(void)
{
    return *verdict ? verdict : NULL;
}
