#include "supervisor.h"

#include "control/client.h"

/* Longer than the supervisor lets a resize take. */
enum { PATIENCE_MS = 120000 };

static int ask(const struct export *export, const char *command, bool force, struct error *err)
{
    json_object *request = json_object_new_object(), *result;
    json_put_text(request, "command", command);
    json_put_flag(request, "force", force);
    int rc = control_ask(export->parameters.supervisor_path, request, PATIENCE_MS, &result, err);
    json_object_put(result);
    return rc;
}

int supervisor_resize(void *export, struct error *err)
{
    return ask(export, "resize", false, err);
}

int supervisor_release(const struct export *export, bool force, struct error *err)
{
    return ask(export, "release", force, err);
}
