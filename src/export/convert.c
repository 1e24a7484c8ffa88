#include "export/convert.h"

#include "array/create.h"
#include "transport/tcp.h"

#include <inttypes.h>

static const char REMEDY[] = "copy the data with nbdcopy to a mirror made by jbodctl create";

static int check_first(struct raw *raw, const struct address *newcomer, struct error *err)
{
    const struct address *own = remote_address(raw->remote);
    if (raw->options.remote.target.dial)
        return FAIL(
            err, EINVAL,
            "an embedded JBOD cannot join a mirror; serve its directory with jbod_server --dir");
    if (tcp_same_endpoint(own, newcomer))
        return FAIL(err, EEXIST, "%s is the JBOD that is exported", newcomer->text);
    int rc = remote_prepend(raw->remote, NULL, 0, err);
    if (rc)
        return rc == ENOTSUP ? FAIL(err, rc, "%s; %s", err->text, REMEDY) : rc;
    if (raw->block.size % HEADER_PAGE)
        return FAIL(err, EINVAL,
                    "a mirror's size is a multiple of %d bytes, and %" PRIu64 " is not; %s",
                    HEADER_PAGE, (uint64_t)raw->block.size, REMEDY);
    if (raw->block.size != remote_capacity(raw->remote))
        return FAIL(err, EINVAL, "%s has space that is not in use yet; run grow first", own->text);
    return 0;
}

/* A newcomer that is only as large as the data gets its header from its server too. */
static int make_blank(struct block *disk, const char *address, uint64_t size, bool force,
                      struct error *err)
{
    static const uint8_t BLANK[HEADER_SIZE];
    struct survey survey;
    if (header_survey(disk, &survey, err))
        return err->code;
    bool is_blank = !survey_expect_blank(&survey, address, err), needs_header;
    if (!is_blank && !force)
        return FAIL(err, EEXIST, "%s; to erase it, give add --force", err->text);
    if (!block_has(disk, BLOCK_WRITABLE))
        return FAIL(err, EROFS, "%s is read-only", address);
    if (create_check_room(disk, address, HEADER_SIZE, size, &needs_header, err))
        return err->code;
    if (!is_blank && create_blank(disk, NULL, NULL, err))
        return err->code;
    /* A disk that takes no write must show that while the export can still stay raw. */
    if (header_erase(disk, err) || block_flush(disk, err))
        return err->code;
    return needs_header ? remote_prepend(disk, BLANK, sizeof BLANK, err) : 0;
}

static int prepare_newcomer(struct raw *raw, const struct address *newcomer, bool force,
                            struct error *err)
{
    struct writer writer = {.name = raw->options.remote.writer->name};
    struct remote_options options = {.target = raw->options.remote.target, .writer = &writer};
    options.target.address = *newcomer;
    struct block *disk;
    if (remote_open(&options, NULL, &disk, err))
        return error_nonzero(err->code);
    int rc = remote_start(disk, err);
    if (!rc)
        rc = make_blank(disk, newcomer->text, raw->block.size, force, err);
    block_close(disk);
    return rc;
}

static void draft_header(struct raw *raw, const struct address *newcomer,
                         uint8_t header[HEADER_SIZE])
{
    struct array_shape shape = {id_random(), LEVEL_MIRROR, 1, 2, .data_offset = HEADER_SIZE};
    struct label label;
    create_label(&shape, 0, raw->block.size, raw->options.remote.writer->name, &label);
    label.member = create_roster_entry(&label, remote_address(raw->remote)->text)->member;
    create_roster_entry(&label, newcomer->text)->state = COPY_EMPTY;
    memset(header, 0, HEADER_SIZE);
    marker_encode(header);
    for (size_t slot = 1; slot <= 2; slot++)
        label_encode(&label, header + slot * HEADER_PAGE);
    bitmap_encode(&(struct regions){0}, MAX_REGIONS, header + BITMAP_OFFSET);
}

/* If the reply to the header was lost, the reconnection shows whether the server took it. */
static bool has_changed_unseen(struct raw *raw)
{
    struct block_extent unused;
    struct error ignored;
    return block_find_extent(raw->remote, 0, 1, &unused, &ignored) == ESTALE &&
           remote_may_have_header(raw->remote);
}

static int add_header(struct raw *raw, const uint8_t header[HEADER_SIZE], struct error *err)
{
    pthread_mutex_lock(&raw->converting);
    int rc = remote_prepend(raw->remote, header, HEADER_SIZE, err);
    if (!rc || has_changed_unseen(raw))
        rc = raw_become_array(raw, err);
    pthread_mutex_unlock(&raw->converting);
    return rc;
}

int convert_to_mirror(struct raw *raw, const struct address *newcomer, bool force,
                      struct error *err)
{
    if (check_first(raw, newcomer, err) || prepare_newcomer(raw, newcomer, force, err) ||
        block_submit(raw->remote, &INTERNAL_FLUSH, err))
        return err->code;
    uint8_t header[HEADER_SIZE];
    draft_header(raw, newcomer, header);
    pthread_mutex_lock(&raw->lock);
    raw->newcomer = *newcomer;
    raw->labelled_at = now_ms();
    pthread_mutex_unlock(&raw->lock);
    if (add_header(raw, header, err))
        return err->code;
    if (array_await(raw->array, newcomer, err))
        return FAIL_WITHIN(err, "the export is now a mirror, but %s has yet to join it",
                           newcomer->text);
    return 0;
}
