/* What a volume's new holder does about its snapshots before it serves. */
#include "mirror/internal.h"

#include <stdlib.h>

struct inspection {
    const struct label *label;
    struct manifest *manifests[MAX_COPIES]; /* By leg; NULL if it does not have the label's. */
};

static int check_layers(const struct copy_layers *layers, const struct manifest *manifest,
                        bool is_rolling_back, struct error *err)
{
    EACH_SNAPSHOT (entry, manifest)
        if (!copy_layers_find(layers, &entry->id))
            return FAIL(err, EIO, "it has lost snapshot %s", entry->name);
    if (!is_rolling_back && (layers->is_broken || layers->rollback != manifest->rollback))
        return FAIL(err, EIO, "it has lost a layer beneath its head");
    return 0;
}

static int inspect(struct port *port, void *context, size_t leg, struct error *err)
{
    struct inspection *inspection = context;
    struct copy_layers layers = {0};
    struct manifest *manifest = malloc(sizeof *manifest);
    int rc = manifest ? port_manifest(port, &inspection->label->manifest, manifest, err)
                      : FAIL_MEMORY(err);
    if (rc) {
        free(manifest);
        return rc;
    }
    inspection->manifests[leg] = manifest;
    if (!(rc = port_state(port, &layers, err)))
        rc = check_layers(&layers, manifest, inspection->label->is_rolling_back, err);
    free(layers.anchors);
    return rc;
}

/* A copy that has lost a part is dropped if another has all, and then catches up. If none has, the
 * volume serves what it can. */
static int load_manifest(struct mirror *mirror, bool writes, struct error *err)
{
    struct inspection inspection = {.label = &mirror->label};
    struct fanout fanout;
    struct error failure;
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    fanout_call(&fanout, inspect, &inspection);
    pthread_mutex_lock(&mirror->lock);
    for (size_t i = 0; i < fanout.count; i++) {
        fanout.legs[i].is_blameless = !writes;
        if (mirror->manifest)
            free(inspection.manifests[i]);
        else
            mirror->manifest = inspection.manifests[i];
    }
    pthread_mutex_unlock(&mirror->lock);
    int rc = 0;
    EACH_LEG (leg, &fanout) /* Nothing shows that such a copy has lost it. */
        if (!mirror->manifest && leg->outcome.code != EINVAL)
            rc = FAIL(err, leg->outcome.code, "%s", leg->outcome.text);
    if (fanout_finish(&fanout, &failure) && !rc)
        log_line(mirror->options.writer->log, "no copy that is in sync has every snapshot: %s",
                 failure.text);
    return rc;
}

/* The exports that took them have ended, or would be holding the volume. */
static void delete_temporaries(struct mirror *mirror)
{
    struct error ignored; /* The next edit tries again. */
    for (size_t i = mirror->manifest ? mirror->manifest->count : 0; i--;) {
        struct snapshot_entry entry = mirror->manifest->entries[i];
        if (i < mirror->manifest->count && entry.is_temporary)
            mirror_delete_snapshot(mirror, &entry.id, true, &ignored);
    }
}

int mirror_start_snapshots(struct mirror *mirror, bool writes, struct error *err)
{
    if (!writes && mirror->label.is_rolling_back)
        return FAIL(err, EROFS,
                    "a rollback was cut short, and a reader cannot finish it; run 'jbodctl pool "
                    "repair'");
    if (!id_is_none(&mirror->label.manifest) && load_manifest(mirror, writes, err))
        return FAIL_WITHIN(err, "cannot read the list of its snapshots");
    if (!writes)
        return 0;
    pthread_mutex_lock(&mirror->editing);
    bool was_rolling_back = mirror->label.is_rolling_back;
    mirror->is_unsettled = true;
    int rc = mirror_settle(mirror, err);
    pthread_mutex_unlock(&mirror->editing);
    if (rc && was_rolling_back)
        return FAIL_WITHIN(err, "cannot finish a rollback");
    if (!rc)
        delete_temporaries(mirror);
    return 0;
}
