#include "attach/command.h"

#include "transport/address.h"
#include "util/numbers.h"
#include "util/parse.h"
#include "volume/config.h"
#include "wire/manifest.h"

#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* The supervisor leaves the user's directory, so that it can be unmounted. */
static const char *const PATH_KEYS[] = {"dir", "psk", "control", "snapshot-dir", "on-event"};

/* Returns NULL if `parameter` has another key. */
static const char *value_in(const char *parameter, const char *key)
{
    const char *equals = strchr(parameter, '=');
    if (!equals)
        return strcmp(key, "server") == 0 ? parameter : NULL;
    size_t length = (size_t)(equals - parameter);
    return length == strlen(key) && strncmp(parameter, key, length) == 0 ? equals + 1 : NULL;
}

/* The last one counts, as in the plugin. */
static const char *value_of(const struct attach_options *options, const char *key)
{
    const char *value = NULL;
    for (size_t i = options->parameter_count; !value && i--;)
        value = value_in(options->parameters[i], key);
    return value;
}

static int parse_reconnect(const struct attach_options *options, int64_t *ms, struct error *err)
{
    const char *value = value_of(options, "reconnect");
    *ms = FOREVER;
    if (!value || strcmp(value, "forever") == 0)
        return 0;
    return parse_seconds("reconnect", value, 0, ms, err);
}

static const char *pool_of(const struct attach_options *options)
{
    return options->pool ? options->pool : value_of(options, "pool");
}

static int check_volume(const struct attach_options *options, struct error *err)
{
    const char *volume = value_of(options, "volume");
    struct pool_config config;
    struct snapshot_name name;
    if (!volume && (pool_of(options) || value_of(options, "wait")))
        return FAIL(err, EINVAL,
                    "a pool and wait= need volume=NAME; 'jbodctl volume list' shows the names");
    if (!volume)
        return 0;
    if (options->pool && value_of(options, "pool"))
        return FAIL(err, EINVAL, "give --pool or pool=, and not both");
    return snapshot_name_parse(volume, &name, err)
               ? err->code
               : pool_config_find(pool_of(options), &config, err);
}

const char *command_link_name(const struct attach_options *options)
{
    const char *name = options->name ? options->name : value_of(options, "volume");
    return name ? name : "";
}

/* Only a snapshot's link may have an @, so that such a link is never to a device that changes. */
static int check_link_name(const struct attach_options *options, struct error *err)
{
    const char *volume = value_of(options, "volume");
    struct snapshot_name name;
    if (volume && strchr(volume, '@') && strchr(options->name, '@'))
        return snapshot_name_parse(options->name, &name, err);
    return record_check_name(options->name, err);
}

int command_check(const struct attach_options *options, struct error *err)
{
    int64_t unused;
    if (value_of(options, "handover"))
        return FAIL(err, EINVAL, "attach sets handover= itself");
    if (value_of(options, "supervisor"))
        return FAIL(err, EINVAL, "attach sets supervisor= itself");
    if (options->plugin && !*options->plugin)
        return FAIL(err, EINVAL, "--plugin needs a path");
    if ((options->name && check_link_name(options, err)) || check_volume(options, err))
        return err->code;
    return parse_reconnect(options, &unused, err);
}

/* Returns NULL once the text is full. */
PRINTF_LIKE(2, 3) static const char *keep(struct command_line *command, const char *format, ...)
{
    char *word = command->text + command->used;
    size_t room = sizeof command->text - command->used;
    va_list args;
    va_start(args, format);
    size_t size = (size_t)vsnprintf(word, room, format, args) + 1;
    va_end(args);
    command->used += min_u64(size, room);
    return size < room ? word : NULL;
}

static const char *find_plugin(const char *given, const char *here, struct command_line *command)
{
    if (given) /* nbdkit takes a word such as "jbod" for the name of an installed plugin. */
        return *given == '/' || !strpbrk(given, "./") ? given : keep(command, "%s/%s", here, given);
    char program[PATH_MAX] = "";
    if (readlink("/proc/self/exe", program, sizeof program - 1) > 0) {
        const char *built = keep(command, "%s/jbod-plugin.so", dirname(program));
        if (built && access(built, F_OK) == 0)
            return built;
    }
    static const char INSTALLED[] = PLUGIN_DIR "/nbdkit-jbod-plugin.so";
    return access(INSTALLED, F_OK) == 0 ? INSTALLED : "jbod";
}

static const char *make_absolute(const char *parameter, const char *here,
                                 struct command_line *command)
{
    for (size_t i = 0; i < COUNT_OF(PATH_KEYS); i++) {
        const char *path = value_in(parameter, PATH_KEYS[i]);
        if (path && *path && *path != '/')
            return keep(command, "%s=%s/%s", PATH_KEYS[i], here, path);
    }
    return parameter;
}

/* Each nbdkit is told the pool and the key that the first had, so that a later edit of pool.conf
 * cannot keep one from starting under a mounted device. Moves `*word` past what it adds. */
static int name_pool(const struct attach_options *options, const char *here, const char ***word,
                     struct command_line *command, struct error *err)
{
    struct pool_config config;
    char list[MAX_POOL_SERVERS * ADDRESS_TEXT_SIZE] = "";
    if (pool_config_find(pool_of(options), &config, err))
        return err->code;
    for (size_t i = 0, used = 0; i < config.servers.count; i++, used = strlen(list))
        snprintf(list + used, sizeof list - used, "%s%s", i ? "," : "",
                 config.servers.items[i].text);
    if (!value_of(options, "pool"))
        *(*word)++ = keep(command, "pool=%s", list);
    const char *psk = config.psk_path.text;
    if (*psk && !value_of(options, "psk"))
        *(*word)++ =
            *psk == '/' ? keep(command, "psk=%s", psk) : keep(command, "psk=%s/%s", here, psk);
    return 0;
}

static int note_parameter(const char *parameter, struct record *record,
                          struct command_line *command, struct error *err)
{
    const char *on_event = value_in(parameter, "on-event");
    if (on_event)
        command->on_event = on_event;
    const char *volume = value_in(parameter, "volume");
    if (volume)
        snprintf(record->volume, sizeof record->volume, "%s", volume);
    record->may_stand_by |= value_in(parameter, "wait") != NULL;
    const char *snapshot_dir = value_in(parameter, "snapshot-dir");
    if (snapshot_dir)
        snprintf(record->snapshot_dir, sizeof record->snapshot_dir, "%s", snapshot_dir);
    const char *server = value_in(parameter, "server"), *control = value_in(parameter, "control");
    size_t used = strlen(record->servers);
    if (server)
        snprintf(record->servers + used, sizeof record->servers - used, "%s%s", used ? " " : "",
                 server);
    if (control && (size_t)snprintf(record->control.text, sizeof record->control.text, "%s",
                                    control) >= sizeof record->control.text)
        return FAIL(err, ENAMETOOLONG, "the control socket's path is too long: %s", control);
    return 0;
}

int command_compose(const struct attach_options *options, struct record *record,
                    struct command_line *command, struct error *err)
{
    char here[PATH_MAX];
    if (!getcwd(here, sizeof here))
        return FAIL_ERRNO(err, "cannot find the current directory");
    const char **word = command->serve, **trial = command->trial;
    *word++ = *trial++ = "nbdkit";
    *trial++ = "--dump-plugin";
    *word++ = "--foreground";
    *word++ = keep(command, "--unix=%s", record_file(record, "nbd").text);
    *word++ = keep(command, "--pidfile=%s", record_file(record, "nbdkit.pid").text);
    if (options->read_only)
        *word++ = "-r";
    const char **shared = word;
    *word++ = "--";
    *word++ = find_plugin(options->plugin, here, command);
    const char **parameters = word;
    for (size_t i = 0; i < options->parameter_count; i++)
        *word++ = make_absolute(options->parameters[i], here, command);
    if (value_of(options, "volume") && name_pool(options, here, &word, command, err))
        return err->code;
    bool is_stored = value_of(options, "volume") || value_of(options, "server") ||
                     value_of(options, "salvage") || value_of(options, "dir");
    command->is_scratch = !is_stored && value_of(options, "size");
    /* Unnamed, the plugin would fall back to a scratch JBOD if that server were absent. */
    if (!is_stored && !command->is_scratch)
        *word++ = keep(command, "server=%s:%d", DEFAULT_HOST, DEFAULT_PORT);
    if (!value_of(options, "reconnect"))
        *word++ = "reconnect=forever";
    if (!value_of(options, "control"))
        *word++ = keep(command, "control=%s", record->control.text);
    *word++ = keep(command, "handover=%s", record_file(record, "handover").text);
    if (value_of(options, "volume"))
        *word++ = keep(command, "supervisor=%s", record_file(record, "supervisor").text);
    *word = NULL;
    if (command->used == sizeof command->text)
        return FAIL(err, E2BIG, "the parameters are too long");
    while ((*trial++ = *shared++))
        continue;
    for (; *parameters; parameters++)
        if (note_parameter(*parameters, record, command, err))
            return err->code;
    return parse_reconnect(options, &command->reconnect_ms, err);
}
