#include "server/served.h"

#include <stdio.h>
#include <stdlib.h>

int served_open(const struct store_options *options, int64_t lease_ms, log_sink log,
                struct served **out, struct error *err)
{
    struct served *served = calloc(1, sizeof *served);
    if (!served)
        return FAIL_MEMORY(err);
    int rc = store_open(options, &served->store, err);
    if (rc) {
        free(served);
        return rc;
    }
    served->machine.store = served->store;
    served->size = served->store->block->size;
    pthread_mutex_init(&served->reopening, NULL);
    snprintf(served->title, sizeof served->title, "the JBOD");
    served->boot = id_random();
    served->reader_session = random_token();
    claim_init(&served->claim, lease_ms, served->store->durable && !served->store->is_new, log);
    *out = served;
    return 0;
}

static int sync_store(struct store *store, struct error *err)
{
    return block_flush(store->block, err) ? err->code : store_check_files(store, err);
}

int served_close(struct served *served, struct error *err)
{
    struct store *store = served->store;
    int rc = 0;
    if (store && store->durable && !store->read_only && !(rc = sync_store(store, err)))
        rc = history_set_synced(&store->history, &served->boot, err);
    store_close(store);
    free(served);
    return rc;
}

int served_pause(struct served *served, struct error *err)
{
    ASSERT_LOCKED(&served->reopening);
    if (!served->store)
        return FAIL(err, EIO, "the volume's JBOD is out of service; see the server's log");
    /* The first sync does the slow part while requests still run. */
    int rc = sync_store(served->store, err);
    if (rc)
        return rc;
    served->is_paused = true;
    while (served->requests)
        sleep_ms(1);
    if ((rc = sync_store(served->store, err)))
        served->is_paused = false;
    return rc;
}

void served_close_store(struct served *served)
{
    assert(served->is_paused);
    store_close(served->store);
    served->store = NULL;
}

int served_resume(struct served *served, const struct store_options *options, struct error *err)
{
    assert(served->is_paused && options->dir);
    int rc = served->store ? 0 : store_open(options, &served->store, err);
    if (rc && options->grow) {
        struct store_options as_it_is = *options;
        struct error ignored;
        as_it_is.grow = false;
        as_it_is.disks = as_it_is.disk_size = 0;
        store_open(&as_it_is, &served->store, &ignored);
    }
    served->machine.store = served->store;
    if (served->store)
        served->size = served->store->block->size;
    served->has_failed = !served->store;
    served->is_paused = false;
    return rc;
}

int served_grow(struct served *served, const struct store_options *options, struct error *err)
{
    pthread_mutex_lock(&served->reopening);
    int rc = served_pause(served, err);
    if (!rc) {
        served_close_store(served);
        rc = served_resume(served, options, err);
    }
    pthread_mutex_unlock(&served->reopening);
    return rc;
}

bool served_try_to_enter(struct served *served)
{
    served->requests++;
    if (!served->is_paused && served->store)
        return true;
    served_leave(served);
    return false;
}

int served_enter(struct served *served, struct error *err)
{
    while (!served_try_to_enter(served)) {
        if (served->has_failed)
            return FAIL(err, ESTALE,
                        "the JBOD could not be opened again after a change of its files");
        sleep_ms(1);
    }
    return 0;
}

void served_leave(struct served *served)
{
    assert(served->requests);
    served->requests--;
}
