#include "export.h"

#include "control/alerts.h"
#include "filters.h"
#include "release.h"
#include "report.h"
#include "snapshot/snapshots.h"
#include "snapshot_stack.h"
#include "supervisor.h"
#include "util/parse.h"
#include "volume/open.h"

#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

static int open_embedded(struct export *export, struct error *err)
{
    struct parameters *parameters = &export->parameters;
    struct stack_options *stack = &parameters->stack;
    struct server_options options = DEFAULT_SERVER_OPTIONS;
    options.store.dir = parameters->dir;
    options.store.total_size = parameters->size;
    options.store.read_only = stack->read_only && parameters->dir;
    options.store.grow = parameters->grow;
    options.store.no_checksums = !parameters->checksums;
    options.store.log = report_change;
    if (stack->target.dialect_is_stated)
        options.dialect = stack->target.dialect;
    if (server_open(&options, &export->embedded, err))
        return err->code;
    if (parameters->dir)
        server_announce(export->embedded, report_change);
    stack->target.dial = server_dial;
    stack->target.dial_context = export->embedded;
    stack->servers = (struct address_list){.count = 1, .items = {{.text = "the embedded JBOD"}}};
    return stack_open(stack, &export->stack, err);
}

static int open_scratch(struct export *export, const char *reason, struct error *err)
{
    int rc = open_embedded(export, err);
    if (!rc)
        log_line(report_change,
                 "%susing an embedded scratch JBOD of %s; its data ends with this process", reason,
                 size_format(export->stack->storage->size).text);
    return rc;
}

static int open_default(struct export *export, struct error *err)
{
    struct stack_options *stack = &export->parameters.stack;
    struct address address;
    address_set(&address, DEFAULT_HOST, DEFAULT_PORT);
    stack->servers = (struct address_list){.count = 1, .items = {address}};
    int rc = stack_open(stack, &export->stack, err);
    if (!rc)
        log_line(report_change, "using the JBOD server at %s", address.text);
    /* The last two mean that there is no loopback at all. With a key, the user means a server. */
    if ((rc != ECONNREFUSED && rc != ENETUNREACH && rc != EADDRNOTAVAIL) || stack->target.psk)
        return rc;
    return open_scratch(export, "nothing listens on 127.0.0.1:3333; ", err);
}

/* A wrong name or key will not come right by waiting, and neither will copies that have diverged.
 */
static bool may_pass(int rc)
{
    return rc != ENOENT && rc != EINVAL && rc != EACCES && rc != EPERM && rc != EEXIST &&
           rc != ENOTRECOVERABLE && rc != ENOMEM;
}

/* The pauses differ, so that two standbys that have each claimed one member do not do so for ever.
 */
static int open_volume(struct export *export, struct error *err)
{
    enum { SHORTEST_PAUSE_MS = 100 };
    struct parameters *parameters = &export->parameters;
    int last_rc = 0;
    for (int64_t deadline =
             now_ms() + (parameters_are_resuming(parameters) ? 0 : parameters->wait_ms);
         ;) {
        /* The last try does not hang back, so that its failure gives the real reason. */
        bool is_last = now_ms() >= deadline;
        parameters->stack.is_standby = !is_last;
        int rc = *parameters->name.snapshot
                     ? snapshot_stack_open(parameters, &export->stack, err)
                     : volume_open_by_name(&parameters->pool, parameters->volume,
                                           &parameters->stack, &export->stack, err);
        if (!rc || !may_pass(rc) || is_last)
            return rc;
        if (rc != last_rc && rc != EAGAIN)
            log_line(report_change, "standing by: %s", err->text);
        last_rc = rc == EAGAIN ? last_rc : rc;
        /* nbdkit catches no signal before it serves, so one ends a standby at once. */
        sleep_ms(SHORTEST_PAUSE_MS + (int64_t)(random_token() % SHORTEST_PAUSE_MS));
    }
}

static int open_stack(struct export *export, struct error *err)
{
    struct parameters *parameters = &export->parameters;
    if (parameters->volume)
        return open_volume(export, err);
    if (parameters->stack.servers.count)
        return stack_open(&parameters->stack, &export->stack, err);
    if (parameters->dir)
        return open_embedded(export, err);
    return parameters->size ? open_scratch(export, "", err) : open_default(export, err);
}

/* The usual soft limit, 1,024, is for programs that use select(), which nbdkit does not. Members
 * may be added later, so there is room for as many as an array can have. */
static void allow_descriptors(const struct stack_options *stack)
{
    enum { PER_JBOD = EXT_MAX_LANES + 2, OTHERS = 128, WANTED = MAX_JBODS * PER_JBOD + 1024 };
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) || limit.rlim_cur >= WANTED)
        return;
    limit.rlim_cur = limit.rlim_max < WANTED ? limit.rlim_max : WANTED;
    size_t needed = stack->servers.count * PER_JBOD + OTHERS;
    if (!setrlimit(RLIMIT_NOFILE, &limit) && stack->servers.count > 1 && limit.rlim_cur < needed)
        log_line(report_change,
                 "%zu members may need %zu descriptors, but the hard limit is %u; raise it with "
                 "ulimit -n or LimitNOFILE=",
                 stack->servers.count, needed, (unsigned)limit.rlim_cur);
}

int export_prepare(struct export *export, struct error *err)
{
    struct parameters *parameters = &export->parameters;
    const char *control_path = parameters->control_path, *snapshot_dir = parameters->snapshot_dir;
    parameters->stack.log = report_change;
    parameters->stack.event = report_event;
    int rc = report_prepare(parameters, err);
    psk_warn(parameters->psk, report_change);
    allow_descriptors(&parameters->stack);
    if (rc || (control_path && control_service_open(control_path, &export->control, err)) ||
        (snapshot_dir && filters_check_keep_exports_apart(err)) ||
        (parameters->handover_path &&
         handover_map(parameters->handover_path, &parameters->stack.handover, err)) ||
        (parameters->on_event && !parameters_are_resuming(parameters) &&
         alerts_check_program(parameters->on_event, err)) ||
        open_stack(export, err) || /* First, since dir= may be the snapshot directory's parent. */
        (snapshot_dir && !parameters_are_resuming(parameters) &&
         snapshots_check_dir(snapshot_dir, err))) {
        export_stop(export);
        return err->code;
    }
    /* The embedded server's threads would not survive the fork. Opening the stack has shown any
     * error on the terminal; export_start opens it again. */
    if (export->embedded) {
        stack_close(export->stack);
        export->stack = NULL;
        server_drain(export->embedded);
    }
    return 0;
}

static int stack_snapshots(struct export *export, struct error *err)
{
    struct mdadm_device *device = &export->stack->device;
    struct snapshot_options options = {export->parameters.snapshot_dir, report_change,
                                       report_event};
    signal(SIGXFSZ, SIG_IGN); /* A limit on file size then fails the snapshot, and not nbdkit. */
    int rc = snapshots_open(device->top, &options, &export->snapshots, err);
    if (!rc)
        device->top = export->snapshots;
    return rc;
}

static int freeze_filesystems(void *export, bool *is_frozen, struct error *err)
{
    return freeze_begin(((struct export *)export)->freeze, is_frozen, err);
}

static int thaw_filesystems(void *export, struct error *err)
{
    return freeze_end(((struct export *)export)->freeze, err);
}

/* A helper that thaws may need the next nbdkit, so it must not inherit the handover file's lock. */
static int prepare_freezing(struct export *export, struct error *err)
{
    struct handover *handover = export->parameters.stack.handover;
    if (handover && madvise(handover, sizeof *handover, MADV_DONTFORK))
        return FAIL_ERRNO(err, "cannot keep the handover file from other processes");
    return freeze_open(export->parameters.supervisor_path, report_change, &export->freeze, err);
}

int export_start(struct export *export, struct error *err)
{
    int rc = report_start(err);
    if (!rc && !export->stack)
        rc = stack_open(&export->parameters.stack, &export->stack, err);
    if (!rc && export->parameters.snapshot_dir)
        rc = stack_snapshots(export, err);
    bool is_holder = export->parameters.volume && !*export->parameters.name.snapshot;
    struct control_subject subject = {
        .stack = export->stack,
        .snapshots = export->snapshots,
        .release = is_holder ? release_volume : NULL,
        .resize_device = export->parameters.supervisor_path ? supervisor_resize : NULL,
        .freeze = is_holder ? freeze_filesystems : NULL,
        .thaw = is_holder ? thaw_filesystems : NULL,
        .context = export};
    if (!rc && is_holder)
        rc = prepare_freezing(export, err);
    if (!rc && is_holder)
        rc = mailbox_open(&subject, &export->mailbox, err);
    if (!rc)
        rc = stack_start(export->stack, err);
    if (!rc && export->control)
        rc = control_service_start(export->control, &subject, err);
    return rc;
}

/* The handover file is removed once the client has gone. */
static bool expects_successor(const struct parameters *parameters)
{
    return parameters->handover_path && access(parameters->handover_path, F_OK) == 0;
}

void export_stop(struct export *export)
{
    freeze_interrupt(export->freeze);
    control_service_close(export->control);
    mailbox_stop(export->mailbox);
    if (export->stack) {
        export->stack->writer.expects_successor = expects_successor(&export->parameters);
        stack_finish(export->stack);
    }
    stack_close(export->stack);
    mailbox_close(export->mailbox);
    freeze_close(export->freeze);
    block_close(export->snapshots);
    struct error err;
    if (export->embedded && server_close(export->embedded, &err))
        report_change(err.text);
    report_stop();
    export->control = NULL;
    export->mailbox = NULL;
    export->freeze = NULL;
    export->snapshots = NULL;
    export->stack = NULL;
    export->embedded = NULL;
}
