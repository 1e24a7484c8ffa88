#include "control/execute.h"

#include "cache/cache.h"
#include "control/status.h"
#include "snapshot/snapshots.h"

#include "export/cut.h"
#include <stdio.h>

enum { PROGRESS_INTERVAL_MS = 100, MAX_FINDINGS = 100, MAX_LOSSES = 100000 };

struct call {
    const struct control_subject *subject;
    const struct control_caller *caller;
    int64_t reported_at;
    unsigned findings, losses;
    struct block_range loss; /* Not yet reported, since it may go on. */
};

/* Releases `message`. Returns whether the caller is still there. */
static bool tell(const struct call *call, json_object *message)
{
    return call->caller->tell(call->caller->context, message);
}

static bool report_progress(void *context, uint64_t done, uint64_t total)
{
    struct call *call = context;
    if (now_ms() - call->reported_at < PROGRESS_INTERVAL_MS)
        return !*call->caller->stopping;
    call->reported_at = now_ms();
    json_object *message = json_object_new_object();
    json_put_number(message, "done_bytes", done);
    json_put_number(message, "total_bytes", total);
    return tell(call, message);
}

static void report_finding(void *context, const char *finding)
{
    struct call *call = context;
    if (call->findings++ >= MAX_FINDINGS)
        return;
    json_object *message = json_object_new_object();
    json_put_text(message, "finding", finding);
    tell(call, message);
}

static void report_pending_loss(struct call *call)
{
    if (!call->loss.length || call->losses++ >= MAX_LOSSES)
        return;
    char finding[128];
    snprintf(finding, sizeof finding, "unreadable at offset %ju: %ju bytes",
             (uintmax_t)call->loss.offset, (uintmax_t)call->loss.length);
    json_object *message = json_object_new_object();
    json_put_text(message, "finding", finding);
    json_put_number(message, "offset", call->loss.offset);
    json_put_number(message, "length", call->loss.length);
    tell(call, message);
}

static void report_loss(void *context, uint64_t offset, uint64_t length)
{
    struct call *call = context;
    if (offset != call->loss.offset + call->loss.length) {
        report_pending_loss(call);
        call->loss = (struct block_range){offset, 0};
    }
    call->loss.length += length;
}

static int run_scrub(struct call *call, const struct control_request *request, json_object *result,
                     struct error *err)
{
    struct scrub_request scrub = {request->repair,
                                  *request->member.text ? &request->member : NULL,
                                  call,
                                  report_finding,
                                  report_loss,
                                  report_progress};
    struct scrub_totals totals;
    int rc = stack_scrub(call->subject->stack, &scrub, &totals, err);
    report_pending_loss(call);
    status_put_scrub(result, &totals);
    return rc;
}

static int run_snapshot(struct block *snapshots, const struct control_request *request,
                        json_object *result, struct error *err)
{
    if (!snapshots)
        return FAIL(err, EINVAL, "snapshots are off; start nbdkit with snapshot-dir=DIR");
    const char *name = snapshots_bare_name(request->name);
    char export[sizeof request->name + 1];
    snprintf(export, sizeof export, "@%s", name);
    json_put_text(result, "export", export);
    return request->deleting ? snapshots_delete(snapshots, name, err)
                             : snapshots_take(snapshots, name, err);
}

static bool go_on_waiting(void *context)
{
    const struct call *call = context;
    return !*call->caller->stopping && tell(call, json_object_new_object());
}

static int run_take(struct call *call, const struct control_request *request, json_object *result,
                    struct error *err)
{
    const struct control_subject *subject = call->subject;
    struct take take = {.snapshot = {request->snapshot, .is_temporary = request->is_temporary},
                        .go_on_waiting = go_on_waiting,
                        .context = call};
    if (id_is_none(&request->snapshot))
        return FAIL(err, EINVAL, "the request lacks \"snapshot\"");
    if (request->command == CONTROL_DROP || request->deleting)
        return stack_delete_snapshot(subject->stack, &request->snapshot,
                                     request->command == CONTROL_TAKE, err);
    if (snapshot_name_check(request->name, err))
        return err->code;
    memcpy(take.snapshot.name, request->name, strlen(request->name));
    if (!request->no_freeze)
        take.freezer = (struct freezer){subject->freeze, subject->thaw, subject->context};
    int rc = stack_take_snapshot(subject->stack, &take, err);
    json_put_id(result, "snapshot", &take.snapshot.id);
    json_put_id(result, "parent", &take.snapshot.parent);
    json_put_number(result, "created", (uint64_t)take.snapshot.created);
    json_put_number(result, "size", take.snapshot.size);
    json_put_flag(result, "frozen", take.was_frozen);
    return rc;
}

static int run_growth(const struct control_subject *subject, const struct control_request *request,
                      json_object *result, struct error *err)
{
    struct error lag;
    int rc = stack_grow(subject->stack, &request->newcomers, request->size, request->force, err);
    json_put_number(result, "size", subject->stack->device.top->size);
    if (!rc && subject->resize_device && subject->resize_device(subject->context, &lag))
        json_put_text(result, "device_lags", lag.text);
    return rc;
}

static int change_roles(struct stack *stack, const struct control_request *request,
                        struct error *err)
{
    struct array *array;
    if (stack_changeable_array(stack, &array, err))
        return err->code;
    if (request->command == CONTROL_ADD)
        return array_add_witness(array, &request->member, err);
    if (request->command == CONTROL_SET_COPIES)
        return array_set_copies(array, (uint32_t)min_u64(request->copies, UINT32_MAX), err);
    return array_convert(array, &request->member, request->as_witness,
                         *request->old.text ? &request->old : NULL, err);
}

static int release(struct call *call, bool force, struct error *err)
{
    const struct control_subject *subject = call->subject;
    if (!subject->release)
        return FAIL(err, EBUSY, "it is no export of a volume, and lets go when its work is done");
    if (!tell(call,
              json_object_new_object())) /* The caller may have given up on a paused holder. */
        return FAIL(err, ECANCELED, "nobody waits for it any more");
    return subject->release(subject->context, force, err);
}

/* The supervisor of a device sends some of these to any export. */
static bool suits_snapshot(enum control_command command)
{
    return command == CONTROL_STATUS || command == CONTROL_SUSPEND_WRITEBACK ||
           command == CONTROL_RESUME_WRITEBACK || command == CONTROL_RETRY;
}

static int execute(struct call *call, const struct control_request *request, json_object **result,
                   struct error *err)
{
    struct stack *stack = call->subject->stack;
    struct block *snapshots = call->subject->snapshots;
    if (stack->snapshot.block && !suits_snapshot(request->command))
        return FAIL(err, EROFS,
                    "the export is a snapshot, which never changes; 'jbodctl volume' and 'jbodctl "
                    "pool' look after its volume");
    *result =
        request->command == CONTROL_STATUS ? status_of(stack, snapshots) : json_object_new_object();
    if (!*result)
        return FAIL_MEMORY(err);
    if (request->command == CONTROL_STATUS)
        return 0;
    if (request->command == CONTROL_RELEASE)
        return release(call, request->force, err);
    if (request->command == CONTROL_SNAPSHOT)
        return run_snapshot(snapshots, request, *result, err);
    if (request->command == CONTROL_TAKE || request->command == CONTROL_DROP)
        return run_take(call, request, *result, err);
    if (request->command == CONTROL_GROW)
        return run_growth(call->subject, request, *result, err);
    if (request->command == CONTROL_SUSPEND_WRITEBACK ||
        request->command == CONTROL_RESUME_WRITEBACK) {
        if (stack->cache)
            cache_write_through(stack->cache, request->command == CONTROL_SUSPEND_WRITEBACK);
        return 0;
    }
    if (request->command == CONTROL_RETRY) {
        if (stack_array(stack))
            array_retry(stack_array(stack));
        return 0;
    }
    if (request->command == CONTROL_SCRUB)
        return run_scrub(call, request, *result, err);
    if (request->command == CONTROL_FAIL)
        return stack_fail(stack, &request->member, err);
    if (request->command == CONTROL_REMOVE)
        return stack_remove(stack, &request->member, err);
    if (request->command == CONTROL_CONVERT || request->command == CONTROL_SET_COPIES ||
        (request->command == CONTROL_ADD && request->as_witness))
        return change_roles(stack, request, err);
    if (request->command == CONTROL_ADD)
        return stack_add(stack, &request->member, request->force, err);
    assert(request->command == CONTROL_REPLACE);
    bool has_moved = false;
    int rc = stack_replace(stack, &request->old, &request->member, request->force, &has_moved, err);
    json_put_flag(*result, "moved", has_moved);
    return rc;
}

json_object *control_refusal(const struct error *why)
{
    json_object *reply = json_object_new_object();
    json_put_text(reply, "error", why->text);
    return reply;
}

json_object *control_execute(const struct control_subject *subject,
                             const struct control_request *request,
                             const struct control_caller *caller)
{
    struct call call = {.subject = subject, .caller = caller};
    struct error err;
    json_object *result = NULL;
    if (execute(&call, request, &result, &err)) {
        json_object_put(result);
        return control_refusal(&err);
    }
    json_object *reply = json_object_new_object();
    json_put(reply, "result", result);
    return reply;
}
