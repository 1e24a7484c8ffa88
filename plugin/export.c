#include "export.h"

#include "util/parse.h"

#include <stdio.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

/* nbdkit can log only errors and debug lines, and a change of state is neither. In the background
 * it points stderr at /dev/null and uses syslog, so this does too. */
static void log_event(const char *line)
{
    struct stat null, actual;
    if (stat("/dev/null", &null) == 0 && fstat(STDERR_FILENO, &actual) == 0 &&
        S_ISCHR(actual.st_mode) && actual.st_rdev == null.st_rdev)
        syslog(LOG_DAEMON | LOG_WARNING, "jbod: %s", line);
    else
        fprintf(stderr, "nbdkit: jbod: %s\n", line);
}

static int open_embedded(struct export *export, struct error *err)
{
    struct parameters *parameters = &export->parameters;
    struct volume_options *volume = &parameters->volume;
    struct server_options options = DEFAULT_SERVER_OPTIONS;
    options.store.dir = parameters->dir;
    options.store.total_size = parameters->size;
    if (volume->target.dialect_is_stated)
        options.dialect = volume->target.dialect;
    if (server_open(&options, &export->embedded, err))
        return err->code;
    if (parameters->dir)
        server_announce(export->embedded, log_event);
    volume->target.dial = server_dial;
    volume->target.dial_context = export->embedded;
    volume->servers = (struct address_list){.count = 1, .items = {{.text = "the embedded JBOD"}}};
    return volume_open(volume, &export->volume, err);
}

static int open_scratch(struct export *export, const char *reason, struct error *err)
{
    int rc = open_embedded(export, err);
    if (!rc)
        log_line(log_event,
                 "%susing an embedded scratch JBOD of %s; its data ends with this process", reason,
                 size_format(export->volume->storage->size).text);
    return rc;
}

static int open_default(struct export *export, struct error *err)
{
    struct volume_options *volume = &export->parameters.volume;
    struct address address;
    address_set(&address, DEFAULT_HOST, DEFAULT_PORT);
    volume->servers = (struct address_list){.count = 1, .items = {address}};
    int rc = volume_open(volume, &export->volume, err);
    if (!rc)
        log_line(log_event, "using the JBOD server at %s", address.text);
    /* The last two mean that there is no loopback at all. With a key, the user means a server. */
    if ((rc != ECONNREFUSED && rc != ENETUNREACH && rc != EADDRNOTAVAIL) || volume->target.psk)
        return rc;
    return open_scratch(export, "nothing listens on 127.0.0.1:3333; ", err);
}

static int open_volume(struct export *export, struct error *err)
{
    struct parameters *parameters = &export->parameters;
    if (parameters->volume.servers.count)
        return volume_open(&parameters->volume, &export->volume, err);
    if (parameters->dir)
        return open_embedded(export, err);
    return parameters->size ? open_scratch(export, "", err) : open_default(export, err);
}

int export_prepare(struct export *export, struct error *err)
{
    const char *control_path = export->parameters.control_path;
    export->parameters.volume.log = log_event;
    if ((control_path && control_service_open(control_path, &export->control, err)) ||
        open_volume(export, err)) {
        export_stop(export);
        return err->code;
    }
    /* The embedded server's threads would not survive the fork. Opening the volume has shown any
     * error on the terminal; export_start opens it again. */
    if (export->embedded) {
        volume_close(export->volume);
        export->volume = NULL;
        server_drain(export->embedded);
    }
    return 0;
}

int export_start(struct export *export, struct error *err)
{
    int rc = export->volume ? 0 : volume_open(&export->parameters.volume, &export->volume, err);
    if (!rc)
        rc = volume_start(export->volume, err);
    if (!rc && export->control)
        rc = control_service_start(export->control, export->volume, err);
    return rc;
}

void export_stop(struct export *export)
{
    control_service_close(export->control);
    if (export->volume)
        volume_finish(export->volume);
    volume_close(export->volume);
    struct error err;
    if (export->embedded && server_close(export->embedded, &err))
        log_event(err.text);
    export->control = NULL;
    export->volume = NULL;
    export->embedded = NULL;
}
