#include "util/log.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

enum {
    BURST = 5,
    FIRST_COUNT_MS = 2000,
    LONGEST_INTERVAL_MS = 60 * 60 * 1000,
    QUIET_MS = 10 * 60 * 1000,
};

static const char WORD[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.:-_[]";
static const char DIGITS[] = "0123456789";

void log_line(log_sink sink, const char *format, ...)
{
    if (!sink)
        return;
    char line[LOG_LINE_SIZE];
    va_list args;
    va_start(args, format);
    format_line(line, sizeof line, format, args);
    va_end(args);
    sink(line);
}

static uint64_t mix(uint64_t hash, const char *text, size_t size)
{
    for (size_t i = 0; i < size; i++)
        hash = (hash ^ (unsigned char)text[i]) * UINT64_C(0x100000001b3); /* FNV-1a */
    return hash;
}

struct fingerprint {
    uint64_t shape;   /* Of the words that have no digits and are not quoted. */
    uint64_t address; /* Of the first HOST:PORT, or 0. */
};

static struct fingerprint fingerprint_of(const char *line)
{
    struct fingerprint print = {.shape = 1};
    for (size_t size; *line; line += size ? size : 1) {
        const char *closing_quote = *line == '"' ? strchr(line + 1, '"') : NULL;
        if (closing_quote) {
            size = (size_t)(closing_quote - line) + 1;
            continue;
        }
        size = strspn(line, WORD);
        bool has_digit = false, has_port = false;
        for (size_t i = 0; i < size; i++) {
            bool is_digit = strchr(DIGITS, line[i]);
            has_digit |= is_digit;
            has_port |= is_digit && i && line[i - 1] == ':';
        }
        if (!has_digit)
            print.shape = mix(print.shape, line, size);
        else if (has_port && !print.address)
            print.address = mix(1, line, size);
    }
    return print;
}

static void log_count(const struct log_limiter *limiter, struct log_kind *kind)
{
    if (kind->withheld)
        log_line(limiter->sink, "%" PRIu64 " more like this %s suppressed: %s", kind->withheld,
                 kind->withheld == 1 ? "was" : "were", kind->latest);
    kind->withheld = 0;
}

/* A new kind takes the place of the one that has been quiet for longest. */
static struct log_kind *kind_of(struct log_limiter *limiter, uint64_t shape, int64_t now)
{
    struct log_kind *kind = limiter->kinds, *end = kind + LOG_KINDS, *quietest = kind;
    for (; kind < end && kind->shape != shape; kind++)
        if (quietest->passed && (!kind->passed || kind->seen_at < quietest->seen_at))
            quietest = kind;
    if (kind == end)
        kind = quietest;
    if (kind->shape != shape || now - kind->seen_at >= QUIET_MS) {
        log_count(limiter, kind);
        *kind = (struct log_kind){.shape = shape, .interval_ms = FIRST_COUNT_MS};
    }
    kind->seen_at = now;
    return kind;
}

static bool note_new_address(struct log_kind *kind, uint64_t address)
{
    if (!address || kind->address_count == LOG_ADDRESSES)
        return false;
    for (unsigned i = 0; i < kind->address_count; i++)
        if (kind->addresses[i] == address)
            return false;
    kind->addresses[kind->address_count++] = address;
    return true;
}

static void withhold(struct log_limiter *limiter, struct log_kind *kind, const char *line)
{
    snprintf(kind->latest, sizeof kind->latest, "%s", line);
    if (kind->withheld++)
        return;
    kind->count_due_at = kind->seen_at + kind->interval_ms;
    kind->interval_ms *= 2;
    if (kind->interval_ms > LONGEST_INTERVAL_MS)
        kind->interval_ms = LONGEST_INTERVAL_MS;
    routine_wake(&limiter->counter);
}

bool log_limited(struct log_limiter *limiter, const char *line)
{
    struct fingerprint print = fingerprint_of(line);
    pthread_mutex_lock(&limiter->lock);
    struct log_kind *kind = kind_of(limiter, print.shape, now_ms());
    bool passes = note_new_address(kind, print.address) || kind->passed < BURST;
    if (passes) {
        kind->passed++;
        limiter->sink(line);
    } else {
        withhold(limiter, kind, line);
    }
    pthread_mutex_unlock(&limiter->lock);
    return passes;
}

/* Returns how long it is until the next count is due. */
static int64_t log_counts_due_by(struct log_limiter *limiter, int64_t time)
{
    int64_t rest = QUIET_MS;
    pthread_mutex_lock(&limiter->lock);
    for (struct log_kind *kind = limiter->kinds; kind < limiter->kinds + LOG_KINDS; kind++) {
        int64_t due_at = kind->seen_at + QUIET_MS;
        if (kind->count_due_at < due_at)
            due_at = kind->count_due_at;
        if (due_at <= time)
            log_count(limiter, kind);
        else if (kind->withheld && due_at - time < rest)
            rest = due_at - time;
    }
    pthread_mutex_unlock(&limiter->lock);
    return rest;
}

static int64_t log_due_counts(void *limiter)
{
    return log_counts_due_by(limiter, now_ms());
}

void log_limiter_init(struct log_limiter *limiter, log_sink sink)
{
    *limiter = (struct log_limiter){.sink = sink};
    pthread_mutex_init(&limiter->lock, NULL);
    routine_init(&limiter->counter, log_due_counts, limiter);
}

int log_limiter_start(struct log_limiter *limiter, struct error *err)
{
    return routine_start(&limiter->counter, err);
}

void log_limiter_stop(struct log_limiter *limiter)
{
    routine_stop(&limiter->counter);
    log_counts_due_by(limiter, NO_DEADLINE);
}
