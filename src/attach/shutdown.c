#include "attach/shutdown.h"

#include "attach/client.h"
#include "attach/detach.h"
#include "util/thread.h"

#include <string.h>
#include <unistd.h>

/* Enough for a server to restart, or for a mirror to drop a silent one. */
enum { GRACE_MS = 10000, HEALTHY_REST_MS = 4000, SYSTEMCTL_MS = 3000 };

static bool has_systemd(void)
{
    return access("/run/systemd/system", F_OK) == 0;
}

static bool machine_is_stopping(void)
{
    struct first_line said = {""};
    struct error ignored;
    if (has_systemd())
        process_run((const char *[]){"systemctl", "is-system-running", NULL}, SYSTEMCTL_MS, &said,
                    &ignored);
    return strcmp(said.text, "stopping") == 0;
}

/* Whether `condition` has held at every call for the grace period. */
static bool has_lasted(bool condition, int64_t *since)
{
    if (!condition || !*since)
        *since = condition ? now_ms() : 0;
    return condition && now_ms() - *since >= GRACE_MS;
}

int shutdown_check(struct shutdown_watch *watch, const struct record *record, struct error *err)
{
    if (!has_systemd() || now_ms() < watch->next_look)
        return 0;
    bool is_healthy = !client_check_health(record, err);
    watch->next_look = is_healthy ? now_ms() + HEALTHY_REST_MS : 0; /* Each look wakes nbdkit. */
    bool stuck = !is_healthy && machine_is_stopping();
    return has_lasted(stuck, &watch->stuck_since) ? FAIL_WITHIN(err, "the machine is shutting down")
                                                  : 0;
}

static bool has_dirty_data(const struct record *record)
{
    json_object *status;
    struct error ignored;
    int rc = client_get_status(record, &status, &ignored);
    bool dirty = rc ? rc != ESRCH
                    : json_number(json_field(status, "cache", json_type_object), "dirty_bytes");
    json_object_put(status);
    return dirty;
}

static void close_when_unused(struct record record)
{
    struct error err;
    for (int64_t idle_since = 0, stopping_since = 0;; sleep_ms(500)) {
        if (record_reload(&record, &err) || !kernel_is_ours(&record.device))
            return;
        int rc = detach_release(&record, &err);
        if (!rc)
            return;
        /* The servers are away, but nothing is left to give them. */
        bool idle = rc != EBUSY && !detach_check_unused(&record, &err) && !has_dirty_data(&record);
        if (has_lasted(idle, &idle_since))
            break;
        /* systemd ends a login session's processes before it unmounts what they attached. */
        if (has_lasted(rc == EBUSY && machine_is_stopping(), &stopping_since)) {
            sync();
            client_flush(&record, &err);
            break;
        }
    }
    process_signal(record.supervisor, SIGNAL_ABANDON);
}

int shutdown_start_closer(const struct record *record, struct process *closer, struct error *err)
{
    int rc = process_fork(NULL, closer, err);
    if (rc || closer->pid)
        return rc;
    close_when_unused(*record);
    _exit(0);
}
