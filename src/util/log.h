/* The library never prints: it hands each event, as one printable line, to its owner. */
#ifndef JBOD_UTIL_LOG_H
#define JBOD_UTIL_LOG_H

#include "util/thread.h"

/* Called from any thread. NULL discards the lines. */
typedef void (*log_sink)(const char *line);

void log_line(log_sink sink, const char *format, ...) PRINTF_LIKE(2, 3);

/* A limiter stands before a sink and turns a flood into a count. Lines that differ only in their
 * numbers, or between double quotes, are of one kind. Of each kind, five pass, and then only the
 * first about each further address. The rest are counted, and the count is logged with the latest
 * of them after 2, 4, 8... seconds, up to an hour. A kind starts afresh after ten quiet minutes. */
enum { LOG_LINE_SIZE = 1024, LOG_KINDS = 48, LOG_ADDRESSES = 32 };

struct log_kind {
    uint64_t shape, addresses[LOG_ADDRESSES];
    unsigned passed, address_count;
    uint64_t withheld;
    int64_t seen_at, count_due_at, interval_ms;
    char latest[LOG_LINE_SIZE];
};

struct log_limiter {
    log_sink sink;
    pthread_mutex_t lock;
    struct routine counter;
    struct log_kind kinds[LOG_KINDS];
};

/* Lines may be given at once. Counts appear on time only while it is started. */
void log_limiter_init(struct log_limiter *limiter, log_sink sink);
int log_limiter_start(struct log_limiter *limiter, struct error *err);
/* Returns whether the line went to the sink. */
bool log_limited(struct log_limiter *limiter, const char *line);
/* Logs the counts that are outstanding. */
void log_limiter_stop(struct log_limiter *limiter);

#endif
