#include "attach/detach.h"

#include "attach/child.h"
#include "attach/client.h"
#include "attach/freeze_helpers.h"
#include "attach/users.h"
#include "util/thread.h"

#include <string.h>
#include <unistd.h>

/* udev, or a program that is closing the device, lets go within moments. */
enum { BUSY_PATIENCE_MS = 2000, KILL_PATIENCE_MS = 5000 };

int detach_check_unused(const struct record *record, struct error *err)
{
    int rc = users_check_mounts(record->device.index, err);
    return rc ? rc : users_check_processes(record->device.index, record->supervisor.pid, err);
}

int detach_release(const struct record *record, struct error *err)
{
    int rc = users_check_mounts(record->device.index, err);
    if (rc)
        return rc;
    for (int64_t deadline = now_ms() + BUSY_PATIENCE_MS;; sleep_ms(200)) {
        if (!kernel_is_ours(&record->device)) /* The last turn's disconnection was slow to show. */
            return 0;
        if (client_flush(record, err))
            return FAIL_WITHIN(err, "cannot flush %s", device_path(record->device.index).text);
        /* Opening the device could wait behind a user that is closing it, so those come first. */
        if (!(rc = detach_check_unused(record, err)))
            rc = kernel_disconnect_if_unused(&record->device, err);
        if (rc != EBUSY || now_ms() > deadline)
            return rc;
    }
}

static void kill_and_await(struct process process)
{
    process_signal(process, SIGKILL);
    process_await(process, now_ms() + KILL_PATIENCE_MS);
}

/* nbdkit goes first: while its socket is full, DISCONNECT would block all of generic netlink. */
int detach_disconnect(const struct record *record, int64_t deadline, struct error *err)
{
    /* This tells it that no other follows, so that it leaves a volume closed. */
    unlink(record_file(record, "handover").text);
    while (process_is_alive(record->nbdkit) && now_ms() < deadline) {
        child_dismiss(record);
        process_await(record->nbdkit, now_ms() + 500);
    }
    kill_and_await(record->nbdkit);
    int rc = kernel_is_ours(&record->device) ? kernel_disconnect(&record->device, err) : 0;
    freeze_clear_up(record_file(record, FREEZE_FILE).text);
    return rc;
}

void detach_remove_folder(const struct record *record)
{
    struct error ignored;
    if (record_lock(&ignored)) /* The next attach with this name clears it away. */
        return;
    record_remove(record);
    record_unlock();
}

/* Does whatever the supervisor, which has ended, has left undone. */
static int clear_up(const struct record *known, int64_t deadline, struct error *err)
{
    struct record record = *known;
    struct error gone;
    if (!record_reload(&record, &gone) && record.supervisor.pid == known->supervisor.pid) {
        if (detach_disconnect(&record, deadline, err))
            return err->code;
        detach_remove_folder(&record);
    }
    struct error busy;
    if (!users_check_mounts(known->device.index, &busy))
        kernel_await_release(&known->device);
    return 0;
}

/* The supervisor keeps a failed device open, so on older kernels it is still ours. */
static bool is_in_service(const struct record *record)
{
    return record->phase != PHASE_FAILED && kernel_is_ours(&record->device);
}

int detach(const struct record *record, struct error *err)
{
    int rc = 0;
    if (is_in_service(record))
        rc = detach_release(record, err);
    else if (record->phase == PHASE_FAILED && process_is_alive(record->supervisor) &&
             !(rc = detach_check_unused(record, err)))
        process_signal(record->supervisor, SIGNAL_ABANDON);
    if (rc)
        return rc;
    process_signal(record->supervisor, SIGCONT);
    process_signal(record->supervisor, SIGTERM); /* In case the device has failed meanwhile. */
    process_await(record->supervisor, NO_DEADLINE);
    return clear_up(record, NO_DEADLINE, err);
}

int detach_by_force(const struct record *record, log_sink warn, struct error *err)
{
    if (is_in_service(record) && client_flush(record, err))
        log_line(warn, "writes since the last flush may be lost: %s", err->text);
    process_signal(record->supervisor, SIGNAL_ABANDON);
    if (!process_await(record->supervisor, now_ms() + FORCED_PATIENCE_MS + 2000))
        kill_and_await(record->supervisor);
    return clear_up(record, now_ms() + FORCED_PATIENCE_MS, err);
}

/* If it has just taken over, the supervisor detaches the device once that is free. */
void detach_standby(const struct record *record)
{
    process_signal(record->supervisor, SIGCONT);
    process_signal(record->supervisor, SIGTERM);
    process_await(record->supervisor, NO_DEADLINE);
}

static int claim_folder(const char *name, struct record *record, struct error *err)
{
    int rc = record_create(name, record, err);
    if (rc != EEXIST)
        return rc;
    struct record old = {.device.index = ANY_DEVICE};
    memcpy(old.folder, record->folder, sizeof old.folder);
    memcpy(old.name, record->name, sizeof old.name);
    /* A folder with no record is that of an attach that was killed. */
    if ((rc = record_reload(&old, err)) && rc != ENOENT)
        return rc;
    if (record_is_standby(&old))
        return FAIL(err, EBUSY, "another attach stands by for %s", record_link(&old).text);
    if (record_is_current(&old))
        return FAIL(err, EBUSY, "%s is already attached", record_link(&old).text);
    if (detach_disconnect(&old, now_ms() + FORCED_PATIENCE_MS, err))
        return err->code;
    record_remove(&old);
    return record_create(name, record, err);
}

int detach_claim_folder(const char *name, struct record *record, struct error *err)
{
    if (record_lock(err))
        return err->code;
    int rc = claim_folder(name, record, err);
    record_unlock();
    return rc;
}
