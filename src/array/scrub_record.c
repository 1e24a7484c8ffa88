#include "array/scrub_record.h"

#include "util/seal.h"

#include <inttypes.h>
#include <time.h>

enum { RECORD_VERSION = 1, MAGIC_SIZE = 8 };

static const char MAGIC[] = "JBODSCRB";

bool scrub_left_damage(const struct scrub_totals *totals)
{
    return totals->unreadable || totals->mismatched > totals->repaired;
}

void last_scrub_init(struct last_scrub *last)
{
    *last = (struct last_scrub){0};
    pthread_mutex_init(&last->lock, NULL);
}

struct scrub_record last_scrub_get(struct last_scrub *last)
{
    pthread_mutex_lock(&last->lock);
    struct scrub_record record = last->record;
    pthread_mutex_unlock(&last->lock);
    return record;
}

void last_scrub_note(struct last_scrub *last, bool is_complete, const struct scrub_totals *totals)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    bool saw_everything = is_complete && !totals->unchecked_members;
    pthread_mutex_lock(&last->lock);
    uint64_t sequence = ++last->record.sequence;
    if (saw_everything || scrub_left_damage(totals) || !scrub_left_damage(&last->record.totals))
        last->record = (struct scrub_record){sequence, now.tv_sec, is_complete, *totals};
    pthread_mutex_unlock(&last->lock);
}

uint64_t last_scrub_load(struct last_scrub *last, const uint8_t bytes[SCRUB_RECORD_SIZE],
                         log_sink log)
{
    if (memcmp(bytes, MAGIC, MAGIC_SIZE) != 0 || !is_sealed(bytes, SCRUB_RECORD_SIZE))
        return 0;
    const uint8_t *at = bytes + MAGIC_SIZE;
    uint64_t version = get_number(&at, 4);
    if (version != RECORD_VERSION) {
        if (!atomic_exchange(&last->has_unknown_version, true))
            log_line(log,
                     "the last scrub's record has version %" PRIu64
                     ", which is unknown to this release; it is "
                     "left alone, and scrubs are forgotten when nbdkit ends",
                     version);
        return 0;
    }
    struct scrub_record record;
    record.is_complete = get_number(&at, 4);
    record.sequence = get_number(&at, 8);
    record.ended_at = (int64_t)get_number(&at, 8);
    record.totals.checked = get_number(&at, 8);
    record.totals.mismatched = get_number(&at, 8);
    record.totals.repaired = get_number(&at, 8);
    record.totals.unreadable = get_number(&at, 8);
    record.totals.unchecked_members = get_number(&at, 8);
    pthread_mutex_lock(&last->lock);
    if (record.sequence > last->record.sequence)
        last->record = record;
    pthread_mutex_unlock(&last->lock);
    return record.sequence;
}

uint64_t last_scrub_encode(struct last_scrub *last, uint8_t bytes[SCRUB_RECORD_SIZE])
{
    struct scrub_record record = last_scrub_get(last);
    memset(bytes, 0, SCRUB_RECORD_SIZE);
    memcpy(bytes, MAGIC, MAGIC_SIZE);
    uint8_t *at = bytes + MAGIC_SIZE;
    put_number(&at, 4, RECORD_VERSION);
    put_number(&at, 4, record.is_complete);
    put_number(&at, 8, record.sequence);
    put_number(&at, 8, (uint64_t)record.ended_at);
    put_number(&at, 8, record.totals.checked);
    put_number(&at, 8, record.totals.mismatched);
    put_number(&at, 8, record.totals.repaired);
    put_number(&at, 8, record.totals.unreadable);
    put_number(&at, 8, record.totals.unchecked_members);
    seal(bytes, SCRUB_RECORD_SIZE);
    return last->has_unknown_version ? 0 : record.sequence;
}
