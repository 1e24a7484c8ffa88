/* What an operator can ask of a running volume, raw or not. */
#include "cache/cache.h"
#include "mdadm/convert.h"
#include "mdadm/volume.h"
#include "util/parse.h"

#include <inttypes.h>
#include <time.h>

static int check_may_change(struct volume *volume, struct error *err)
{
    if (volume->tenure.read_only)
        return FAIL(err, EROFS, "nbdkit was started with -r, so it changes nothing");
    return tenure_check(&volume->tenure, err);
}

static int need_array(struct volume *volume, struct error *err)
{
    int rc = check_may_change(volume, err);
    if (!rc && !volume_array(volume))
        rc = FAIL(err, EINVAL, "the export is one raw JBOD, not an array; 'add' makes it a mirror");
    return rc;
}

int volume_add(struct volume *volume, const struct address *address, const struct address *old,
               bool force, struct error *err)
{
    int rc = old ? need_array(volume, err) : check_may_change(volume, err);
    if (rc)
        return rc;
    pthread_mutex_lock(&volume->reshaping);
    struct array *array = volume_array(volume);
    rc = array ? array_add(array, address, old, force, err)
               : convert_to_mirror(volume->raw, address, force, err);
    pthread_mutex_unlock(&volume->reshaping);
    return rc;
}

int volume_fail(struct volume *volume, const struct address *address, struct error *err)
{
    return need_array(volume, err) ? err->code : array_fail(volume_array(volume), address, err);
}

int volume_remove(struct volume *volume, const struct address *address, struct error *err)
{
    return need_array(volume, err) ? err->code : array_remove(volume_array(volume), address, err);
}

int volume_scrub(struct volume *volume, const struct scrub_request *request,
                 struct scrub_totals *totals, struct error *err)
{
    *totals = (struct scrub_totals){0};
    if (request->repair && check_may_change(volume, err))
        return err->code;
    if (atomic_exchange(&volume->is_scrubbing, true))
        return FAIL(err, EBUSY, "a scrub is already running");
    struct array *array = volume_array(volume);
    int rc = array ? array_scrub(array, request, totals, err)
                   : raw_scrub(volume->raw, request, totals, err);
    if (totals->repaired && volume->cache) /* It may hold what a repair has shown to be wrong. */
        lines_drop(cache_lines(volume->cache), 0, UINT64_MAX, LINE_CLEAN);
    if (totals->mismatched || totals->unreadable)
        log_line(volume->options->log,
                 "scrub: %" PRIu64 " bytes differ, %" PRIu64 " repaired, %" PRIu64 " unreadable",
                 totals->mismatched, totals->repaired, totals->unreadable);
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    pthread_mutex_lock(&volume->lock);
    if (!rc || totals->checked)
        volume->last_scrub = (struct scrub_record){now.tv_sec, !rc, *totals};
    pthread_mutex_unlock(&volume->lock);
    volume->is_scrubbing = false;
    return rc;
}

/* From the bottom up, so that no layer is ever larger than the one beneath it. */
static int follow_growth(struct volume *volume, struct error *err)
{
    struct array *array = volume_array(volume);
    if (array)
        volume->storage->size = array_block(array)->size;
    if (volume->cache && cache_grow(volume->cache, err))
        return err->code;
    volume->device.top->size = volume->storage->size;
    log_line(volume->options->log, "the export has grown to %s",
             size_format(volume->storage->size).text);
    return 0;
}

static int grow_storage(struct volume *volume, const struct address_list *newcomers, uint64_t size,
                        bool force, struct error *err)
{
    struct array *array = volume_array(volume);
    if (array)
        return array_grow(array, newcomers, size, force, err);
    if (newcomers->count)
        return FAIL(err, EINVAL, "only a linear array takes more parts; this is one raw JBOD: %s",
                    raw_growth_advice(volume->raw));
    return raw_grow(volume->raw, size, err);
}

int volume_grow(struct volume *volume, const struct address_list *newcomers, uint64_t size,
                bool force, struct error *err)
{
    if (check_may_change(volume, err))
        return err->code;
    pthread_mutex_lock(&volume->reshaping);
    int rc = grow_storage(volume, newcomers, size, force, err);
    if (!rc || (rc == EALREADY && volume->device.top->size < volume->storage->size))
        rc = follow_growth(volume, err);
    pthread_mutex_unlock(&volume->reshaping);
    return rc;
}
