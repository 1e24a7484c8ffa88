#include "remote/continuity.h"

#include "link/classic.h"
#include "link/extension.h"

#include <stdlib.h>

static int differs(const struct link *link, const char *how, struct error *err)
{
    return FAIL(err, ESTALE, "%s no longer holds the same data: %s", link->target->address.text,
                how);
}

/* MOUNT fails harmlessly on a mounted JBOD, which is how its data is adopted. */
static int mount_or_adopt(struct link *link, struct error *err)
{
    int rc = classic_link_command(link, COMMAND_MOUNT, err);
    return rc == EIO ? 0 : rc;
}

int continuity_begin(struct continuity *continuity, struct link *link, struct error *err)
{
    *continuity = (struct continuity){.client = id_random(), .named_for = link->info.boot};
    int rc;
    if (link->extension) {
        rc = extension_link_claim(link, &continuity->client, err);
    } else {
        struct signature found[CLASSIC_BLOCKS];
        continuity->ledger = malloc(sizeof *continuity->ledger);
        if (!continuity->ledger)
            return FAIL_MEMORY(err);
        if (!(rc = mount_or_adopt(link, err)) && !(rc = classic_link_sign_all(link, found, err)))
            ledger_reset(continuity->ledger, found);
        classic_link_keep_ledger(link, continuity->ledger);
    }
    continuity->info = link->info;
    return rc;
}

static int resume_classic(struct ledger *ledger, struct link *link, struct error *err)
{
    bool mounted;
    int rc = classic_link_is_mounted(link, &mounted, err);
    if (rc)
        return rc;
    if (!mounted && !ledger_is_blank(ledger))
        return differs(link, "it was restarted or unmounted, so it is blank", err);
    struct signature found[CLASSIC_BLOCKS];
    if ((!mounted && (rc = mount_or_adopt(link, err))) ||
        (rc = classic_link_sign_all(link, found, err)))
        return rc;
    if (ledger_count_changes(ledger, found))
        return differs(link, "it was restarted, or another client has written to it", err);
    ledger_reset(ledger, found);
    classic_link_keep_ledger(link, ledger);
    return 0;
}

static int compare(const struct continuity *continuity, const struct link *link, struct error *err)
{
    const struct ext_info *before = &continuity->info, *now = &link->info;
    if (!id_equal(&before->identity, &now->identity) || before->size != now->size)
        return differs(link, "it was restarted blank, or serves other disks", err);
    bool forgot = now->flags & EXT_FORGETS_WRITER && id_is_none(&now->writer);
    bool unchanged = !continuity->has_written && id_equal(&now->writer, &before->writer);
    if (!forgot && !unchanged && !id_equal(&now->writer, &continuity->client))
        return differs(link, "another client has written to it, or it was restored", err);
    return 0;
}

/* A backup taken while the server was stopped then names a writer that later changes outdate. */
static void rename_for_new_process(struct continuity *continuity, const struct ext_info *now)
{
    if (id_equal(&continuity->named_for, &now->boot))
        return;
    continuity->client = id_random();
    continuity->named_for = now->boot;
    continuity->has_written = false;
    continuity->info.writer = now->writer;
}

int continuity_resume(struct continuity *continuity, struct link *link, struct error *err)
{
    if (link->extension == (continuity->ledger != NULL))
        return differs(link, "it is another kind of server", err);
    if (!link->extension)
        return resume_classic(continuity->ledger, link, err);
    /* Look before claiming, to leave a stranger's JBOD alone, and after, to close the gap. */
    int rc = compare(continuity, link, err);
    if (rc)
        return rc;
    rename_for_new_process(continuity, &link->info);
    rc = extension_link_claim(link, &continuity->client, err);
    return rc ? rc : compare(continuity, link, err);
}

void continuity_end(struct continuity *continuity)
{
    free(continuity->ledger);
    continuity->ledger = NULL;
}
