/* `replace OLD NEW`, when NEW turns out to be OLD's own server at another address. */
#include "array/internal.h"

/* Lets a moved member join if it was dropped, and records its address. If the copies that are in
 * sync have moved too, it cannot join yet, and the monitor lets it in later. */
static int finish_move(struct array *array, struct member *member, struct mirror *mirror,
                       const struct id *id, struct error *err)
{
    struct survey survey;
    int rc = 0;
    if (!member_is_in_use(member) && !(rc = member_survey(array, member, &survey, err)))
        rc = member_readmit(array, member, &survey, BY_OPERATOR, err);
    if (rc && rc != ENOTCONN)
        return rc;
    if (rc) /* Otherwise status would go on blaming the old address. */
        member_complain(array, member, err);
    mirror_set_address(mirror, id, member->address.text);
    return 0;
}

int array_follow_connected(struct array *array, const struct address *address,
                           const struct address *old, struct error *err)
{
    struct member *member = member_find(array, old), *other = member_find(array, address);
    if (!member || !member->mirror || !member->remote || (other && other->mirror))
        return ESTALE;
    if (other) /* The new address is also listed as a spare or as unused, and may be claimed so. */
        member_close(array, other);
    int rc = remote_move(member->remote, address, err);
    if (rc)
        return rc;
    if (other)
        member_forget(array, other);
    pthread_mutex_lock(&array->lock);
    member->address = *address;
    pthread_mutex_unlock(&array->lock);
    mirror_set_address(member->mirror, &member->id, address->text);
    return finish_move(array, member, member->mirror, &member->id, err);
}

int array_follow_by_label(struct array *array, struct member *member, const struct address *old,
                          struct mirror *mirror, const struct id *id, struct error *err)
{
    struct member *former = member_find(array, old);
    /* If an open remote refused this move, the label is right but the data may have changed, so the
     * copy is compared in full. */
    member->distrusted |= former && former->mirror && (former->remote || former->distrusted);
    int rc = finish_move(array, member, mirror, id, err);
    if (!rc && former && former != member && !member_is_in_use(former))
        member_forget(array, former);
    return rc;
}
