#include "release.h"

#include "cache/cache.h"
#include "supervisor.h"

#include <nbdkit-plugin.h>

/* It stays empty, unless this fails. */
static int empty_cache(struct stack *stack, struct error *err)
{
    if (stack->cache)
        cache_write_through(stack->cache, true);
    if (!block_submit(stack->device.top, &INTERNAL_FLUSH, err))
        return 0;
    if (stack->cache)
        cache_write_through(stack->cache, false);
    return FAIL_WITHIN(err, "it cannot flush");
}

/* nbdkit does not end while a client is connected, so an export that is in use stops serving by
 * itself. It is deposed only after the flush, so its clients lose nothing that was acknowledged
 * before, and hear of anything later at their next flush. */
static int let_go(struct export *export, bool has_clients, struct error *err)
{
    struct stack *stack = export->stack;
    if (empty_cache(stack, err))
        return err->code;
    struct error why;
    error_set(&why, ESTALE, "an operator has released the volume");
    if (has_clients)
        writer_depose(&stack->writer, "", &why);
    else
        log_line(stack->options->log, "%s", why.text);
    nbdkit_shutdown();
    return 0;
}

/* The kernel is always connected, and only the supervisor can tell whether its device is in use.
 * By force it gives nbdkit only moments to end, so the flush comes first. */
static int release_device(struct export *export, bool force, struct error *err)
{
    if (force && empty_cache(export->stack, err))
        return err->code;
    int rc = supervisor_release(export, force, err);
    if (rc && force)
        return let_go(export, true, err);
    return rc && rc != EIO ? FAIL_WITHIN(err, "its device may be in use, and has no supervisor")
                           : rc;
}

/* The flag is set before the connections are counted, and a new connection does the reverse. */
int release_volume(void *context, bool force, struct error *err)
{
    struct export *export = context;
    if (export->parameters.supervisor_path)
        return release_device(export, force, err);
    if (atomic_exchange(&export->is_releasing, true))
        return FAIL(err, EBUSY, "it is letting go already");
    unsigned clients = export->connections;
    int rc = clients && !force ? FAIL(err, EBUSY, "the export is in use by %u NBD connection%s",
                                      clients, clients == 1 ? "" : "s")
                               : let_go(export, clients, err);
    export->is_releasing = !rc;
    return rc;
}
