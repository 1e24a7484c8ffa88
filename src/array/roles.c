/* What an operator can ask only of a volume: which members are copies, and which witnesses. */

#include "array/internal.h"

static int check_is_volume(const struct array *array, struct error *err)
{
    return array->shape.is_volume ? 0 : FAIL(err, EINVAL, "the export is not a pool's volume");
}

static int add_witness(struct array *array, struct member *member, struct error *err)
{
    struct survey survey;
    if (member_is_in_use(member))
        return FAIL(err, EEXIST, "%s is already a member", member->address.text);
    int rc = member_survey(array, member, &survey, err);
    if (!rc && (rc = member_readmit(array, member, &survey, BY_OPERATOR, err)) == ENOENT)
        rc = member_enlist_witness(array, member, err);
    return rc;
}

int array_add_witness(struct array *array, const struct address *address, struct error *err)
{
    if (check_is_volume(array, err))
        return err->code;
    pthread_mutex_lock(&array->admin);
    struct member *known = member_find(array, address);
    struct member *member = known ? known : member_new(array, address);
    int rc = member ? add_witness(array, member, err)
                    : FAIL(err, ENOSPC, "an array tracks at most %d JBODs", MAX_JBODS);
    if (rc && member && !known && !member_is_in_use(member))
        member_forget(array, member);
    pthread_mutex_unlock(&array->admin);
    return rc;
}

static int convert(struct array *array, const struct address *address, bool to_witness,
                   const struct address *old, struct error *err)
{
    struct mirror *mirror;
    struct id id, replaces = {0};
    if (array_find_place(array, address, &mirror, &id, err) ||
        (old && array_find_place(array, old, &mirror, &replaces, err)))
        return err->code;
    if (id_equal(&id, &replaces))
        return FAIL(err, EINVAL, "%s cannot replace itself", address->text);
    int rc = mirror_convert(mirror, &id, to_witness, &replaces, err);
    struct member *member = member_find(array, address);
    if (rc || to_witness || !member || member_is_in_use(member))
        return rc; /* The monitor lets the new copy join, if it cannot at once. */
    struct survey survey;
    rc = member_survey(array, member, &survey, err);
    return rc ? rc : member_readmit(array, member, &survey, BY_OPERATOR, err);
}

int array_convert(struct array *array, const struct address *address, bool to_witness,
                  const struct address *old, struct error *err)
{
    if (check_is_volume(array, err))
        return err->code;
    pthread_mutex_lock(&array->admin);
    int rc = convert(array, address, to_witness, old, err);
    pthread_mutex_unlock(&array->admin);
    routine_wake(&array->worker);
    return rc;
}

int array_set_copies(struct array *array, uint32_t copies, struct error *err)
{
    if (check_is_volume(array, err))
        return err->code;
    if (copies < 1 || copies > MAX_VOLUME_COPIES)
        return FAIL(err, EINVAL, "a volume has from 1 to %d copies", MAX_VOLUME_COPIES);
    int rc = mirror_set_copies(array->mirrors[0], copies, err);
    routine_wake(&array->worker);
    return rc;
}
