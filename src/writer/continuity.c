#include "writer/continuity.h"

#include "link/classic.h"
#include "link/extension.h"
#include "util/numbers.h"

static int fail_as_different(const struct link *link, const char *how, struct error *err)
{
    return FAIL(err, ESTALE, "%s no longer holds the same data: %s", link->target->address.text,
                how);
}

/* MOUNT fails harmlessly on a mounted JBOD, which is how its data is adopted. */
static int mount_if_needed(struct link *link, struct error *err)
{
    int rc = classic_link_command(link, COMMAND_MOUNT, err);
    return rc == EIO ? 0 : rc;
}

static int claim(struct continuity *continuity, struct link *link, uint64_t count, unsigned flags,
                 struct error *err)
{
    struct id client = ext_client_id(continuity->name, count);
    int rc = extension_link_claim(link, &client, flags, err);
    if (!rc)
        continuity->claimed_count = count;
    return rc;
}

int continuity_begin(struct continuity *continuity, struct known_signatures *known_signatures,
                     struct link *link, uint64_t name, unsigned flags, struct error *err)
{
    continuity->has_begun = continuity->has_written = false;
    continuity->has_unflushed = continuity->has_unreported_loss = false;
    continuity->name = name;
    continuity->recorded_count = 0;
    continuity->count =
        ext_client_name(&link->info.writer) == name ? ext_client_count(&link->info.writer) : 0;
    int rc;
    if (link->extension) {
        rc = claim(continuity, link, link->info.flags & EXT_REVISED ? 0 : continuity->count, flags,
                   err);
    } else {
        struct signature found[CLASSIC_BLOCKS];
        if (!(rc = mount_if_needed(link, err)) && !(rc = classic_link_sign_all(link, found, err)))
            known_signatures_reset(known_signatures, found);
        classic_link_track_signatures(link, known_signatures);
    }
    continuity->is_classic = !link->extension;
    continuity->identity = link->info.identity;
    continuity->first_writer = link->info.writer;
    continuity->size = link->info.size;
    continuity_note_boot(continuity, link);
    continuity->has_begun = !rc;
    return rc;
}

static int resume_classic(struct known_signatures *known_signatures, struct link *link,
                          struct error *err)
{
    bool mounted;
    int rc = classic_link_is_mounted(link, &mounted, err);
    if (rc)
        return rc;
    if (!mounted && !known_signatures_is_blank(known_signatures))
        return fail_as_different(link, "it was restarted or unmounted, so it is blank", err);
    struct signature found[CLASSIC_BLOCKS];
    if ((!mounted && (rc = mount_if_needed(link, err))) ||
        (rc = classic_link_sign_all(link, found, err)))
        return rc;
    if (known_signatures_count_changes(known_signatures, found))
        return fail_as_different(link, "it was restarted, or another client has written to it",
                                 err);
    known_signatures_reset(known_signatures, found);
    classic_link_track_signatures(link, known_signatures);
    return 0;
}

static int check_identity_and_writer(const struct continuity *continuity, const struct link *link,
                                     struct error *err)
{
    const struct ext_info *now = &link->info;
    if (!id_equal(&continuity->identity, &now->identity) || now->size < continuity->size)
        return fail_as_different(link, "it was restarted blank, or serves other disks", err);
    if (now->flags & EXT_FORGETS_WRITER && id_is_none(&now->writer))
        return 0;
    bool is_ours = ext_client_name(&now->writer) == continuity->name;
    if (!is_ours && !id_equal(&now->writer, &continuity->first_writer)) {
        fail_as_different(link, "another client has written to it, or it was restored", err);
        return err->code = EOWNERDEAD;
    }
    /* If the server still names the writer before this one, nothing may have been written since. */
    bool is_older = continuity->has_written;
    if (is_ours)
        is_older = ext_client_count(&now->writer) < continuity->recorded_count;
    if (is_older)
        return fail_as_different(link, "it was restored from a backup or a snapshot", err);
    return 0;
}

/* A server without MARK learns a higher count only from a claim, so that is tried first. If the
 * JBOD is busy, the holder may be this writer's last link, which only a claim with the same name
 * and count can end. */
static int claim_again(struct continuity *continuity, struct link *link, unsigned flags,
                       struct error *err)
{
    int rc = link->info.flags & EXT_REVISED
                 ? EBUSY
                 : claim(continuity, link, ++continuity->count, flags, err);
    return rc == EBUSY ? claim(continuity, link, continuity->claimed_count, flags, err) : rc;
}

int continuity_resume(struct continuity *continuity, struct known_signatures *known_signatures,
                      struct link *link, unsigned flags, struct error *err)
{
    if (link->extension == continuity->is_classic)
        return fail_as_different(link, "it is another kind of server", err);
    if (!link->extension)
        return resume_classic(known_signatures, link, err);
    /* The first check leaves another writer's JBOD unclaimed. The second catches a writer that
     * came between the first and the claim. */
    int rc = check_identity_and_writer(continuity, link, err);
    if (rc || (rc = claim_again(continuity, link, flags | EXT_FLAG_RETURNING, err)))
        return rc;
    return check_identity_and_writer(continuity, link, err);
}

void continuity_note_boot(struct continuity *continuity, const struct link *link)
{
    continuity->host_boot = link->info.host_boot;
    continuity->boot = link->info.boot;
}

void continuity_note_change(struct continuity *continuity, const struct link *link)
{
    continuity_note_mark(continuity,
                         link->info.flags & EXT_REVISED ? 0 : continuity->claimed_count);
}

void continuity_note_mark(struct continuity *continuity, uint64_t count)
{
    continuity->recorded_count = max_u64(continuity->recorded_count, count);
    if (!continuity->has_written)
        continuity->has_written = true;
}
