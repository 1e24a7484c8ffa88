#include "attach/request.h"

#include "attach/client.h"
#include "util/thread.h"

static int check_supervisor(const struct record *record, struct error *err)
{
    if (process_is_alive(record->supervisor))
        return 0;
    return FAIL(err, ESRCH, "the supervisor has ended; unmount, detach, and attach again");
}

static int ask(const struct record *record, const char *command, json_object **result,
               struct error *err)
{
    *result = NULL;
    int rc = check_supervisor(record, err);
    return rc ? rc : client_ask(record_file(record, "supervisor").text, command, 0, result, err);
}

int request_restart(struct record *record, struct error *err)
{
    json_object *before;
    if (ask(record, "restart", &before, err))
        return FAIL_WITHIN(err, "nbdkit is left as it was");
    uint64_t restarts = json_number(before, "restarts");
    uint64_t failed_starts = json_number(before, "failed_starts");
    json_object_put(before);
    for (;; sleep_ms(20)) {
        if (record_reload(record, err))
            return FAIL(err, ENODEV, "the device was detached meanwhile");
        if (record->restarts > restarts)
            return 0;
        if (record->phase == PHASE_FAILED)
            return FAIL(err, EIO, "the device has failed: %s", record->reason);
        if (record->failed_starts > failed_starts)
            return FAIL(err, EAGAIN, "requests wait, and the supervisor keeps trying: %s",
                        record->reason);
        if (check_supervisor(record, err))
            return err->code;
    }
}

int request_resize(struct record *record, struct error *err)
{
    json_object *result;
    int rc = ask(record, "resize", &result, err);
    json_object_put(result);
    return rc ? rc : record_reload(record, err);
}
