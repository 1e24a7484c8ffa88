/* Writes an image of a snapshot, or brings one up to date. An update leaves no record of its own:
 * it writes every changed block, whatever is there, so a repeat finishes one that was cut short. */

#include "backup/pour.h"
#include "backup/sample.h"
#include "backup/verify.h"
#include "util/parse.h"

#include <inttypes.h>

static int check_room(const struct subject *subject, const struct destination *destination,
                      struct error *err)
{
    uint64_t size = subject_size(subject);
    if (destination->kind != TO_DISK || destination->image->size >= size)
        return 0;
    return FAIL(err, ENOSPC,
                "%s is too small: it has %" PRIu64 " bytes, and needs %" PRIu64 " (%s)",
                destination->order->target, destination->image->size, size, size_format(size).text);
}

static int check_is_blank(const struct subject *subject, const struct destination *destination,
                          struct error *err)
{
    const struct export_order *order = destination->order;
    uint64_t offset;
    if (image_compare_with_zeros(subject, destination->image, order->limit, &offset, err))
        return err->code;
    if (offset == NO_DIFFERENCE)
        return 0;
    return FAIL(err, EEXIST,
                "%s holds data, as at offset %" PRIu64
                "; give --force to overwrite it, or --since to update it",
                order->target, offset);
}

/* An interrupted update may have resized a file already. */
static int check_is_older_image(const struct subject *subject,
                                const struct destination *destination, struct error *err)
{
    const struct snapshot_entry *older = reader_snapshot(subject->older);
    uint64_t size = destination->image->size, rounded = round_up(size, VOLUME_BLOCK);
    int rc = destination->kind == TO_OLD_FILE &&
                     (rounded < min_u64(older->size, subject_size(subject)) ||
                      rounded > max_u64(older->size, subject_size(subject)))
                 ? FAIL(err, EINVAL, "it has %" PRIu64 " bytes, not %" PRIu64, size, older->size)
                 : sample_image(subject, destination->image, err);
    if (rc != EINVAL)
        return rc;
    return FAIL(err, rc,
                "%s is not an image of %s@%s: %s; name the snapshot that it has, or export in full "
                "with --force and no --since",
                destination->order->target, subject->volume->name, older->name, err->text);
}

static int verify(const struct subject *subject, const struct destination *destination,
                  struct error *err)
{
    const struct export_order *order = destination->order;
    uint64_t offset;
    if (image_compare(subject, destination->image, order->limit, &offset, err))
        return err->code;
    if (offset == NO_DIFFERENCE)
        return 0;
    return FAIL(err, EBADMSG,
                "verification has failed: %s differs from it at offset %" PRIu64
                "; export in full, with --force and no --since",
                order->target, offset);
}

static int write_image(const struct subject *subject, struct destination *destination,
                       uint64_t *poured, struct error *err)
{
    const struct export_order *order = destination->order;
    bool must_be_blank = destination->kind == TO_DISK && !order->since && !order->force;
    bool is_blank = must_be_blank || destination->kind == TO_NEW_FILE;
    struct walk_plan plan = subject_changes(subject);
    if (!is_blank)
        plan.gaps_from = subject->older ? reader_snapshot(subject->older)->size : 0;
    if (check_room(subject, destination, err) ||
        (must_be_blank && check_is_blank(subject, destination, err)) ||
        (order->since && check_is_older_image(subject, destination, err)) ||
        destination_extend(destination, plan.end, err))
        return err->code;
    if (!pour(subject, &plan, destination, is_blank, poured, err) &&
        !destination_sync(destination, plan.end, err))
        return 0;
    if (order->since)
        return FAIL(err, err->code, "%s; %s is partly updated, and the same command finishes it",
                    err->text, order->target);
    return err->code;
}

static int export_subject(const struct subject *subject, struct destination *destination,
                          struct error *err)
{
    const struct export_order *order = destination->order;
    uint64_t poured = 0;
    if (write_image(subject, destination, &poured, err) ||
        (order->verify && verify(subject, destination, err)) ||
        destination_publish(destination, err))
        return FAIL_WITHIN(err, "cannot export %s", subject->name);
    if (destination->kind != TO_PIPE)
        log_line(subject->census->observer.note, "exported %s to %s: %s of %s%s", subject->name,
                 order->target, size_format(poured).text, order->since ? "changes" : "data",
                 order->verify ? ", and all of the image is verified" : "");
    return 0;
}

int volume_export(struct census *census, const struct export_order *order, struct error *err)
{
    struct destination destination;
    struct subject subject = {0};
    int rc = destination_open(census, order, &destination, err);
    if (!rc)
        rc = subject_open(census, &order->name, order->since, &subject, err);
    if (!rc)
        rc = export_subject(&subject, &destination, err);
    subject_close(&subject);
    destination_close(&destination);
    return rc;
}
