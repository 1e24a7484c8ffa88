/* A mirror's requests. Each is a series of attempts that lasts only while no copy is reachable. */
#include "mirror/internal.h"

enum { RETRY_MS = 20 };

typedef int attempt_fn(struct mirror *mirror, const struct block_request *request,
                       struct error *err);

static int persevere(struct mirror *mirror, attempt_fn *attempt,
                     const struct block_request *request, struct error *err)
{
    for (int64_t since = NO_DEADLINE;; sleep_ms(RETRY_MS)) {
        int rc = attempt(mirror, request, err);
        if (rc != ENOTCONN)
            return rc;
        pthread_mutex_lock(&mirror->lock);
        int64_t outage = mirror->outage_since ? mirror->outage_since : now_ms();
        pthread_mutex_unlock(&mirror->lock);
        since = outage < since ? outage : since;
        if (now_ms() - since >= mirror->options.reconnect_ms)
            return rc;
    }
}

static int try_read(struct mirror *mirror, const struct block_request *request, struct error *err)
{
    struct fanout fanout;
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    fanout_ask_one(&fanout, request);
    fanout_mark_unreadable(&fanout, request->offset, request->length);
    return fanout_finish(&fanout, err);
}

/* Levelling first means that no later read, from any copy, can contradict this one. */
static int try_level_and_read(struct mirror *mirror, const struct block_request *request,
                              struct error *err)
{
    for (uint64_t done = 0, length; done < request->length; done += length) {
        length = request->length - done;
        if (mirror_level(mirror, request->offset + done, &length, err))
            return err->code;
    }
    int rc = mirror_record(mirror, err);
    return rc ? rc : try_read(mirror, request, err);
}

/* With nothing writable, the copies can only be kept from disagreeing by always asking one. */
static int try_read_first(struct mirror *mirror, const struct block_request *request,
                          struct error *err)
{
    struct fanout fanout;
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    for (size_t i = 1; i < fanout.count; i++)
        fanout.legs[i].chosen = false;
    fanout_submit(&fanout, request);
    return fanout_finish(&fanout, err);
}

static bool may_differ(struct mirror *mirror, struct region_span span)
{
    if (!mirror->has_unequal)
        return false;
    pthread_mutex_lock(&mirror->lock);
    bool differ = regions_first(&mirror->unequal, span) < span.end;
    pthread_mutex_unlock(&mirror->lock);
    return differ;
}

static int read_range(struct mirror *mirror, const struct block_request *request, struct error *err)
{
    if (!may_differ(mirror, mirror_span(mirror, request->offset, request->length)))
        return persevere(mirror, try_read, request, err);
    if (request->op == BLOCK_EXTENT)
        return block_report_data(request);
    if (!block_has(&mirror->block, BLOCK_WRITABLE))
        return persevere(mirror, try_read_first, request, err);
    struct range_hold hold;
    range_acquire(&mirror->ranges, &hold, request->offset, request->offset + request->length);
    int rc = persevere(mirror, try_level_and_read, request, err);
    range_release(&mirror->ranges, &hold);
    return rc;
}

static int try_broadcast(struct mirror *mirror, const struct block_request *request,
                         struct error *err)
{
    struct fanout fanout;
    fanout_gather(&fanout, mirror, ROLE_RESYNCING);
    fanout_submit(&fanout, request);
    int rc = fanout_finish(&fanout, err);
    return rc ? rc : mirror_record(mirror, err);
}

static int try_change(struct mirror *mirror, const struct block_request *request, struct error *err)
{
    int rc = mirror_record(mirror, err);
    return rc ? rc : try_broadcast(mirror, request, err);
}

static int try_marked_change(struct mirror *mirror, const struct block_request *request,
                             struct error *err)
{
    struct region_span span = mirror_span(mirror, request->offset, request->length);
    int rc = mirror_store_intent(mirror, &span, err);
    return rc ? rc : try_change(mirror, request, err);
}

static int change_range(struct mirror *mirror, const struct block_request *request,
                        struct error *err)
{
    struct region_span span = mirror_span(mirror, request->offset, request->length);
    struct range_hold hold;
    range_acquire(&mirror->ranges, &hold, request->offset, request->offset + request->length);
    pthread_mutex_lock(&mirror->lock);
    mirror->must_record = true;
    mirror->has_changed = true;
    /* A lone copy needs no bitmap, since any that joins it is rebuilt in full. */
    bool marked = mirror_count(mirror, ROLE_ABSENT) > 1;
    for (uint32_t region = span.first; marked && region < span.end; region++) {
        regions_put(&mirror->intent, region, true);
        regions_put(&mirror->touched, region, true);
        mirror->writers[region]++;
    }
    pthread_mutex_unlock(&mirror->lock);

    int rc = persevere(mirror, marked ? try_marked_change : try_change, request, err);

    pthread_mutex_lock(&mirror->lock);
    for (uint32_t region = span.first; marked && region < span.end; region++)
        mirror->writers[region]--;
    if (rc)
        mirror_mark_unequal(mirror, span);
    pthread_mutex_unlock(&mirror->lock);
    range_release(&mirror->ranges, &hold);
    return rc;
}

static int doubt_copies_if_failed(struct mirror *mirror, int rc)
{
    if (!rc || block_is_unreachable(rc) || rc == EROFS)
        return rc;
    pthread_mutex_lock(&mirror->lock);
    mirror_mark_unequal(mirror, mirror_whole(mirror));
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}

int mirror_flush_quietly(struct mirror *mirror)
{
    struct error ignored;
    return doubt_copies_if_failed(mirror, try_broadcast(mirror, &INTERNAL_FLUSH, &ignored));
}

static int flush(struct mirror *mirror, const struct block_request *request, struct error *err)
{
    if (!mirror->has_changed && !block_has(&mirror->block, BLOCK_WRITABLE))
        return 0;
    return doubt_copies_if_failed(mirror, persevere(mirror, try_broadcast, request, err));
}

int mirror_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct mirror *mirror = (struct mirror *)block;
    if (request->op == BLOCK_FLUSH)
        return flush(mirror, request, err);
    return (block_op_changes(request->op) ? change_range : read_range)(mirror, request, err);
}
