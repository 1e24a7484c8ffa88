/* nbdkit's callbacks. All connections share one stack, so a flush on any covers them all. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include "connection.h"
#include "hangup_guard.h"
#include "report.h"
#include "util/numbers.h"
#include "wire/offer.h"

#include <nbdkit-plugin.h>
#include <stdio.h>

enum { PREFERRED_BLOCK = 4096, MAX_REQUEST = 32 << 20, MAX_EXTENTS = 1024 };

static struct export export;
static _Atomic bool has_had_client;

/* nbdkit turns an errno value that NBD lacks into EINVAL, which would blame the client. */
static int conclude(int rc, const struct error *err)
{
    if (!rc)
        return 0;
    report_failure(err->text);
    nbdkit_set_error(rc == ENOSPC || rc == ENOMEM || rc == EROFS ? rc : EIO);
    return -1;
}

static void jbod_load(void)
{
    parameters_init(&export.parameters);
}

static void jbod_unload(void)
{
    parameters_free(&export.parameters);
}

static int jbod_config(const char *key, const char *value)
{
    return parameters_set(&export.parameters, key, value);
}

static int jbod_config_complete(void)
{
    return parameters_check(&export.parameters);
}

static void jbod_dump_plugin(void)
{
    printf("jbod_extension_version=%d\n", EXTENSION_VERSION);
    printf("jbod_framings=len8,info5\njbod_levels=linear,stripe,mirror,raid10\n");
    printf("jbod_max_members=%d\n", MAX_MEMBERS);
    printf("jbod_default_server=%s:%d\n", DEFAULT_HOST, DEFAULT_PORT);
    printf("jbod_default_cache_size=%ju\n", (uintmax_t)DEFAULT_CACHE_SIZE);
    printf("jbod_gnutls_version=%s\n", gnutls_check_version(NULL));
}

static int jbod_get_ready(void)
{
    struct error err;
    return conclude(export_prepare(&export, &err), &err);
}

static int jbod_after_fork(void)
{
    struct error err;
    return conclude(export_start(&export, &err), &err);
}

static void jbod_cleanup(void)
{
    export_stop(&export);
}

static int jbod_list_exports(int readonly, int is_tls, struct nbdkit_exports *names)
{
    (void)readonly;
    (void)is_tls;
    return connection_list_names(&export, names);
}

static int jbod_preconnect(int readonly)
{
    (void)readonly;
    has_had_client = true;
    return 0;
}

static void *jbod_open(int readonly)
{
    (void)readonly; /* nbdkit refuses the changes itself. */
    /* A filter may open us at its start, for no client. Asking for a name would log an error. */
    const char *name = has_had_client ? nbdkit_export_name() : NULL;
    if (name)
        hangup_guard_apply(name);
    struct nbd_connection *connection = NULL;
    struct error err;
    export.connections++;
    if (conclude(export.is_releasing
                     ? FAIL(&err, ESHUTDOWN, "the volume is being released")
                     : connection_open(&export, name ? name : "", &connection, &err),
                 &err))
        export.connections--;
    return connection;
}

static void jbod_close(void *handle)
{
    connection_close(handle);
    export.connections--;
}

static struct mdadm_device *device_of(void *handle)
{
    return ((struct nbd_connection *)handle)->device;
}

static struct block *top_of(void *handle)
{
    return device_of(handle)->top;
}

static int64_t jbod_get_size(void *handle)
{
    const struct nbd_connection *connection = handle;
    return connection->follows_growth ? INT64_C(1) << 62 : (int64_t)top_of(handle)->size;
}

static int jbod_block_size(void *handle, uint32_t *minimum, uint32_t *preferred, uint32_t *maximum)
{
    (void)handle;
    *minimum = 1;
    *preferred = PREFERRED_BLOCK;
    *maximum = MAX_REQUEST;
    return 0;
}

static int always(void *handle)
{
    (void)handle;
    return 1;
}

static int jbod_can_write(void *handle)
{
    return block_has(top_of(handle), BLOCK_WRITABLE);
}

static int jbod_can_trim(void *handle)
{
    return block_has(top_of(handle), BLOCK_SPARSE);
}

static int jbod_can_fua(void *handle)
{
    (void)handle;
    return NBDKIT_FUA_NATIVE;
}

static int jbod_can_cache(void *handle)
{
    (void)handle;
    return NBDKIT_CACHE_NATIVE;
}

static int jbod_pread(void *handle, void *buffer, uint32_t count, uint64_t offset, uint32_t flags)
{
    (void)flags;
    struct error err;
    return conclude(mdadm_device_read(device_of(handle), offset, count, buffer, &err), &err);
}

static int jbod_pwrite(void *handle, const void *buffer, uint32_t count, uint64_t offset,
                       uint32_t flags)
{
    struct error err;
    bool fua = flags & NBDKIT_FLAG_FUA;
    return conclude(mdadm_device_write(device_of(handle), offset, count, buffer, fua, &err), &err);
}

static int submit(void *handle, enum block_op op, uint32_t count, uint64_t offset, uint32_t flags,
                  struct block_extent *extent)
{
    struct error err;
    struct block_request request = {.op = op,
                                    .fua = flags & NBDKIT_FLAG_FUA,
                                    .offset = offset,
                                    .length = count,
                                    .inspection.extent = extent};
    return conclude(mdadm_device_submit(device_of(handle), &request, &err), &err);
}

static int jbod_flush(void *handle, uint32_t flags)
{
    (void)flags;
    struct nbd_connection *connection = handle;
    struct error err;
    return conclude(mdadm_device_flush(connection->device, &connection->losses_seen, &err), &err);
}

static int jbod_trim(void *handle, uint32_t count, uint64_t offset, uint32_t flags)
{
    return submit(handle, BLOCK_TRIM, count, offset, flags, NULL);
}

static int jbod_zero(void *handle, uint32_t count, uint64_t offset, uint32_t flags)
{
    if (flags & NBDKIT_FLAG_FAST_ZERO && !block_has(top_of(handle), BLOCK_FAST_ZERO)) {
        nbdkit_set_error(ENOTSUP);
        return -1;
    }
    return submit(handle, flags & NBDKIT_FLAG_MAY_TRIM ? BLOCK_TRIM : BLOCK_ZERO, count, offset,
                  flags, NULL);
}

static int jbod_extents(void *handle, uint32_t count, uint64_t offset, uint32_t flags,
                        struct nbdkit_extents *extents)
{
    for (int left = flags & NBDKIT_FLAG_REQ_ONE ? 1 : MAX_EXTENTS; count && left; left--) {
        struct block_extent extent = {0};
        if (submit(handle, BLOCK_EXTENT, count, offset, 0, &extent) ||
            nbdkit_add_extent(extents, offset, extent.length,
                              extent.hole ? NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO : 0))
            return -1;
        offset += extent.length;
        count -= (uint32_t)extent.length;
    }
    return 0;
}

static int jbod_cache(void *handle, uint32_t count, uint64_t offset, uint32_t flags)
{
    if (flags) { /* A future flag could ask for more than a prefetch. */
        nbdkit_error("cache flags 0x%x are unknown", flags);
        nbdkit_set_error(EINVAL);
        return -1;
    }
    if (device_of(handle) != &export.stack->device ||
        !range_fits(offset, count, top_of(handle)->size))
        return 0;
    struct error err;
    return conclude(stack_prefetch(export.stack, offset, count, &err), &err);
}

static struct nbdkit_plugin plugin = {
    .name = "jbod",
    .longname = "nbdkit JBOD plugin",
    .version = PACKAGE_VERSION,
    .description = "Exports a JBOD server, or an array of them, through a cache.",
    .load = jbod_load,
    .unload = jbod_unload,
    .config = jbod_config,
    .config_complete = jbod_config_complete,
    .config_help = PARAMETERS_HELP,
    .magic_config_key = "server",
    .dump_plugin = jbod_dump_plugin,
    .get_ready = jbod_get_ready,
    .after_fork = jbod_after_fork,
    .cleanup = jbod_cleanup,
    .preconnect = jbod_preconnect,
    .list_exports = jbod_list_exports,
    .open = jbod_open,
    .close = jbod_close,
    .get_size = jbod_get_size,
    .block_size = jbod_block_size,
    .can_write = jbod_can_write,
    .can_flush = always,
    .can_trim = jbod_can_trim,
    .can_zero = always,
    .can_fast_zero = always, /* It means that a slow zero fails at once, not that all are fast. */
    .can_extents = always,
    .can_fua = jbod_can_fua,
    .can_multi_conn = always,
    .can_cache = jbod_can_cache,
    .pread = jbod_pread,
    .pwrite = jbod_pwrite,
    .flush = jbod_flush,
    .trim = jbod_trim,
    .zero = jbod_zero,
    .extents = jbod_extents,
    .cache = jbod_cache,
};

NBDKIT_REGISTER_PLUGIN(plugin)
