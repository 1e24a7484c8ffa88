#include "parameters.h"

#include "command_line.h"
#include "transport/tcp.h"
#include "util/parse.h"
#include "volume/config.h"

#include <nbdkit-plugin.h>
#include <stdlib.h>

const char PARAMETERS_HELP[] =
    "volume=NAME[@SNAP]    A volume of the pool, or read-only one of its snapshots.\n"
    "pool=A,B,C            The pool's servers ($JBOD_POOL, else " POOL_CONFIG_PATH ").\n"
    "wait=SECONDS          How long to wait for a volume that is in use (0), or forever.\n"
    "[server=]HOST[:PORT]  A JBOD server; repeat for the members of an array.\n"
    "dir=DIR               Use an embedded JBOD with durable disks in DIR.\n"
    "size=SIZE             Size of an embedded JBOD; scratch without dir=.\n"
    "grow=true             Enlarge the JBOD in dir= to size=.\n"
    "checksums=false       Keep no checksums for the JBOD in dir=.\n"
    "dialect=auto|NAME     Encoding of classic packets (auto).\n"
    "psk=FILE              Require TLS, with a key from FILE.\n"
    "cache-size=SIZE       Memory for the cache; 0 turns it off (64M).\n"
    "cache-mode=MODE       writethrough (the default) or writeback.\n"
    "timeout=SECONDS       How long a server may be silent (5).\n"
    "reconnect=SECONDS     How long requests wait for a lost server (20), or forever.\n"
    "retain-size=SIZE      Memory for writes that a server has not flushed (64M).\n"
    "resync-rate=SIZE      The most that a resync copies in a second (no limit).\n"
    "spare=HOST[:PORT]     A blank JBOD that takes over from a failed member.\n"
    "degraded=true         Start without a member that was last in sync.\n"
    "source=HOST[:PORT]    The member to keep if copies have diverged.\n"
    "salvage=HOST[:PORT]   Start from this member although it is stale.\n"
    "handover=FILE         Let the next nbdkit check that it may serve this one's client.\n"
    "supervisor=SOCKET     Whom to ask to resize or release a volume's device.\n"
    "control=SOCKET        Create a socket for jbodctl --control.\n"
    "snapshot-dir=DIR      Allow snapshots, which keep overwritten data in DIR.\n"
    "on-event=PROGRAM      Run PROGRAM EVENT MEMBER when something needs attention.";

void parameters_init(struct parameters *parameters)
{
    parameters->stack.target.timeout_ms = DEFAULT_TIMEOUT_MS;
    parameters->stack.reconnect_ms = DEFAULT_RECONNECT_MS;
    parameters->stack.cache_size = DEFAULT_CACHE_SIZE;
    parameters->stack.retain_size = DEFAULT_RETAIN_SIZE;
    parameters->stack.read_only = nbdkit_has_read_only_option();
    parameters->checksums = true;
}

static int set_size(const char *key, const char *value, bool zero_allowed, uint64_t *size,
                    struct error *err)
{
    if (parse_size_or_zero(key, value, size, err))
        return err->code;
    if (*size < MIN_CACHE_SIZE && !(*size == 0 && zero_allowed))
        return FAIL(err, EINVAL, "%s must be %sa size of at least 256, such as 64M, not '%.40s'",
                    key, zero_allowed ? "0 or " : "", value);
    return 0;
}

/* nbdkit changes to / before it serves, so paths are resolved now. */
static int set_path(const char *key, const char *value, char **path, struct error *err)
{
    free(*path);
    *path = nbdkit_absolute_path(value);
    return *path ? 0 : FAIL(err, EINVAL, "%s needs a path", key);
}

static int set_cache_mode(const char *value, bool *write_back, struct error *err)
{
    *write_back = strcmp(value, "writeback") == 0;
    if (*write_back || strcmp(value, "writethrough") == 0)
        return 0;
    return FAIL(err, EINVAL, "cache-mode must be writethrough or writeback, not '%.40s'", value);
}

static int set_psk(struct parameters *parameters, const char *path, struct error *err)
{
    if (parameters->psk)
        return FAIL(err, EINVAL, "psk is given twice; one key serves for every member");
    int rc = psk_load(path, &parameters->psk, err);
    parameters->stack.target.psk = parameters->psk;
    return rc;
}

static int set_flag(const char *key, const char *value, bool *flag, struct error *err)
{
    int parsed = nbdkit_parse_bool(value);
    *flag = parsed == 1;
    return parsed < 0 ? FAIL(err, EINVAL, "%s must be true or false", key) : 0;
}

static int set_patience(const char *key, const char *value, int64_t *ms, struct error *err)
{
    *ms = RECONNECT_FOREVER;
    if (strcmp(value, "forever") == 0 || !parse_seconds(key, value, 0, ms, err))
        return 0;
    return FAIL(err, EINVAL, "%s; or say %s=forever", err->text, key);
}

static int set_once(const char *key, const char *value, const char **text, struct error *err)
{
    if (*text)
        return FAIL(err, EINVAL, "%s is given twice", key);
    *text = nbdkit_strdup_intern(value);
    return *text ? 0 : FAIL_MEMORY(err);
}

static int set(struct parameters *parameters, const char *key, const char *value, struct error *err)
{
    struct stack_options *stack = &parameters->stack;
    if (strcmp(key, "volume") == 0)
        return snapshot_name_parse(value, &parameters->name, err)
                   ? err->code
                   : set_once(key, value, &parameters->volume, err);
    if (strcmp(key, "pool") == 0)
        return set_once(key, value, &parameters->pool_list, err);
    if (strcmp(key, "server") == 0)
        return address_list_add(&stack->servers, value, err);
    if (strcmp(key, "spare") == 0)
        return address_list_add(&stack->spares, value, err);
    if (strcmp(key, "source") == 0)
        return address_list_add(&stack->sources, value, err);
    if (strcmp(key, "degraded") == 0)
        return set_flag(key, value, &stack->degraded, err);
    if (strcmp(key, "dir") == 0)
        return set_path(key, value, &parameters->dir, err);
    if (strcmp(key, "size") == 0)
        return set_size(key, value, false, &parameters->size, err);
    if (strcmp(key, "grow") == 0)
        return set_flag(key, value, &parameters->grow, err);
    if (strcmp(key, "checksums") == 0)
        return set_flag(key, value, &parameters->checksums, err);
    if (strcmp(key, "dialect") == 0)
        return target_set_dialect(&stack->target, value, err);
    if (strcmp(key, "psk") == 0)
        return set_psk(parameters, value, err);
    if (strcmp(key, "cache-size") == 0)
        return set_size(key, value, true, &stack->cache_size, err);
    if (strcmp(key, "cache-mode") == 0)
        return set_cache_mode(value, &stack->write_back, err);
    if (strcmp(key, "timeout") == 0)
        return parse_seconds(key, value, 100, &stack->target.timeout_ms, err);
    if (strcmp(key, "reconnect") == 0)
        return set_patience(key, value, &stack->reconnect_ms, err);
    if (strcmp(key, "wait") == 0)
        return set_patience(key, value, &parameters->wait_ms, err);
    if (strcmp(key, "retain-size") == 0)
        return set_size(key, value, true, &stack->retain_size, err);
    if (strcmp(key, "resync-rate") == 0)
        return set_size(key, value, true, &stack->resync_rate, err);
    if (strcmp(key, "salvage") == 0)
        return address_list_add(&stack->salvages, value, err);
    if (strcmp(key, "handover") == 0)
        return set_path(key, value, &parameters->handover_path, err);
    if (strcmp(key, "supervisor") == 0)
        return set_path(key, value, &parameters->supervisor_path, err);
    if (strcmp(key, "control") == 0)
        return set_path(key, value, &parameters->control_path, err);
    if (strcmp(key, "snapshot-dir") == 0)
        return set_path(key, value, &parameters->snapshot_dir, err);
    if (strcmp(key, "on-event") == 0)
        return set_path(key, value, &parameters->on_event, err);
    return FAIL(err, EINVAL, "unknown parameter '%.40s'; run the plugin with --help for the list",
                key);
}

int parameters_set(struct parameters *parameters, const char *key, const char *value)
{
    struct error err;
    if (!set(parameters, key, value, &err))
        return 0;
    nbdkit_error("%s", err.text);
    return -1;
}

/* Naming a member in salvage= is enough. */
static void list_salvages_as_servers(struct stack_options *stack)
{
    struct address_list *servers = &stack->servers;
    for (size_t i = 0; i < stack->salvages.count; i++) {
        bool is_listed = false;
        for (size_t j = 0; j < servers->count; j++)
            is_listed |= tcp_same_endpoint(&servers->items[j], &stack->salvages.items[i]);
        if (!is_listed && servers->count < MAX_MEMBERS)
            servers->items[servers->count++] = stack->salvages.items[i];
    }
}

static int check_volume(struct parameters *parameters, struct error *err)
{
    const struct stack_options *stack = &parameters->stack;
    struct pool_config config;
    if (!parameters->volume)
        return FAIL(err, EINVAL,
                    "pool= and wait= need volume=NAME; 'jbodctl volume list' shows the names");
    if (stack->servers.count || stack->spares.count || parameters->dir || parameters->size ||
        parameters->grow || !parameters->checksums)
        return FAIL(err, EINVAL,
                    "a volume is found in its pool and changed by jbodctl, so volume= does not go "
                    "with server=, spare=, dir=, size=, grow= or checksums=");
    if (stack->salvages.count)
        return FAIL(err, EINVAL, "salvage= is for an array; a volume has 'jbodctl volume recover'");
    if (*parameters->name.snapshot && (stack->sources.count || parameters->snapshot_dir))
        return FAIL(err, EINVAL,
                    "a snapshot never changes, so volume=NAME@SNAP does not go with source= or "
                    "snapshot-dir=");
    if (*parameters->name.snapshot) {
        parameters->stack.read_only = true;
        parameters->stack.write_back = false;
    }
    if (pool_config_find(parameters->pool_list, &config, err))
        return err->code;
    parameters->pool = config.servers;
    return *config.psk_path.text && !parameters->psk
               ? set_psk(parameters, config.psk_path.text, err)
               : 0;
}

int parameters_check(struct parameters *parameters)
{
    struct stack_options *stack = &parameters->stack;
    if (parameters->volume || parameters->pool_list || parameters->wait_ms) {
        struct error err;
        if (!check_volume(parameters, &err))
            return 0;
        nbdkit_error("%s", err.text);
        return -1;
    }
    list_salvages_as_servers(stack);
    bool embedded = parameters->dir || parameters->size;
    if (embedded && stack->servers.count)
        nbdkit_error("dir= and size= make an embedded JBOD, so they do not go with server=");
    else if (embedded && parameters->psk)
        nbdkit_error("psk= protects the way to a server; an embedded JBOD has none");
    else if (!stack->servers.count && (stack->spares.count || stack->sources.count))
        nbdkit_error("spare= and source= need an array; name its members with server=");
    else if (parameters->grow && !(parameters->dir && parameters->size))
        nbdkit_error("grow=true needs dir= and the new size=; for servers, see jbodctl grow");
    else if (!parameters->checksums && !embedded)
        nbdkit_error("checksums= is for an embedded JBOD; a server has its own option");
    else
        return 0;
    return -1;
}

void parameters_free(struct parameters *parameters)
{
    free(parameters->dir);
    free(parameters->control_path);
    free(parameters->handover_path);
    free(parameters->supervisor_path);
    free(parameters->snapshot_dir);
    free(parameters->on_event);
    psk_free(parameters->psk);
}
