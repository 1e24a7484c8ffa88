#include "tester/trace.h"

#include "util/numbers.h"
#include "util/parse.h"
#include "util/text.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

enum { MAX_LINE = 1024 };

static const char *const VERBS[] = {"MOUNT", "UNMOUNT", "WRITE_PERMIT", "WRITE_PERMIT_REVOKE",
                                    "READ",  "WRITE",   "SIGNALL"};

const char *trace_verb_name(enum trace_verb verb)
{
    return VERBS[verb];
}

static int read_line(struct text_reader *reader, char line[MAX_LINE + 1], struct error *err)
{
    size_t length;
    if (text_read_line(reader, line, MAX_LINE, &length, err))
        return err->code;
    for (size_t i = 0; i < length; i++)
        if (line[i] != '\t' && (line[i] < ' ' || line[i] > '~'))
            return FAIL(err, EINVAL, "column %zu holds 0x%02x, which is not printable ASCII", i + 1,
                        (uint8_t)line[i]);
    return 0;
}

static int parse_operands(char **rest, struct trace_step *step, struct error *err)
{
    static const char *const NAMES[] = {"the address", "the length", "the byte"};
    uint32_t *fields[] = {&step->address, &step->length, &step->byte};
    for (size_t i = 0; i < COUNT_OF(fields); i++) {
        const char *word = strtok_r(NULL, " \t", rest);
        uint64_t value;
        if (!word)
            return FAIL(err, EINVAL, "%s needs an address, a length and a byte; %s is missing",
                        VERBS[step->verb], NAMES[i]);
        if (parse_number(NAMES[i], word, 0, fields[i] == &step->byte ? UINT8_MAX : UINT32_MAX,
                         &value, err))
            return err->code;
        *fields[i] = (uint32_t)value;
    }
    return 0;
}

static int append(struct trace *trace, const struct trace_step *step, struct error *err)
{
    if (trace->count == 0 || is_power_of_two(trace->count)) {
        struct trace_step *larger = realloc(trace->steps, (2 * trace->count + 1) * sizeof *larger);
        if (!larger)
            return FAIL_MEMORY(err);
        trace->steps = larger;
    }
    trace->steps[trace->count++] = *step;
    trace->has_permission_lines |=
        step->verb == TRACE_WRITE_PERMIT || step->verb == TRACE_WRITE_PERMIT_REVOKE;
    return 0;
}

static int parse_line(char *line, uint32_t number, struct trace *trace, struct error *err)
{
    char *rest;
    const char *word = strtok_r(line, " \t", &rest);
    if (!word)
        return 0;
    size_t verb = 0;
    while (verb < COUNT_OF(VERBS) && strcasecmp(word, VERBS[verb]) != 0)
        verb++;
    if (verb == COUNT_OF(VERBS))
        return FAIL(err, EINVAL, "unknown command '%.40s'", word);
    struct trace_step step = {.verb = (enum trace_verb)verb, .line = number};
    if ((verb == TRACE_READ || verb == TRACE_WRITE) && parse_operands(&rest, &step, err))
        return err->code;
    if ((word = strtok_r(NULL, " \t", &rest)))
        return FAIL(err, EINVAL, "unexpected '%.40s' at the end of %s", word, VERBS[verb]);
    return append(trace, &step, err);
}

int trace_parse(const char *name, const uint8_t *bytes, size_t size, struct trace *trace,
                struct error *err)
{
    *trace = (struct trace){0};
    struct text_reader reader = text_reader_for(bytes, size);
    for (uint32_t number = 1; reader.at < reader.end; number++) {
        char line[MAX_LINE + 1];
        if (read_line(&reader, line, err) || parse_line(line, number, trace, err))
            return FAIL_WITHIN(err, "%s:%u", name, number);
    }
    return 0;
}
