/* What an operator can ask of a running array. */
#include "array/internal.h"

/* With no vacancy, a plain mirror gains a copy, and any other array a spare. */
static int place_newcomer(struct array *array, struct member *member, bool is_blank,
                          struct error *err)
{
    struct mirror *mirror;
    struct id replaces;
    if (array_find_vacancy(array, NO_DEADLINE, &mirror, &replaces) ||
        array->shape.level == LEVEL_MIRROR)
        return member_enlist(array, member, mirror, &replaces, err);
    if (array->shape.copies == 1)
        return FAIL(err, EINVAL, "a %s array has no use for a spare; use replace, or grow",
                    level_name(array->shape.level));
    if (!is_blank)
        return FAIL(err, EINVAL, "no member is missing, and a spare must be blank");
    if (member_check_fit(array, member, err))
        return err->code;
    member_close(array, member);
    member_make_spare(array, member);
    log_line(array->writer->log, "%s is a spare", member->address.text);
    return 0;
}

static int add(struct array *array, struct member *member, const struct address *old, bool force,
               bool *has_moved, struct error *err)
{
    struct mirror *mirror = NULL;
    struct id replaces, own_place;
    struct survey survey;
    if (member_is_in_use(member) ||
        (old && array_locate(array, &member->address, &mirror, &own_place)))
        return FAIL(err, EEXIST, "%s is already a member%s", member->address.text,
                    old ? "; if that one has moved too, replace it first, and if they have "
                          "exchanged addresses, take one by way of a free address"
                        : "");
    int rc = old ? array_find_place(array, old, &mirror, &replaces, err) : 0;
    if (rc || (rc = member_survey(array, member, &survey, err)))
        return rc;
    if (old && !force && survey.content == CONTENT_LABEL &&
        id_equal(&survey.label.member, &replaces)) {
        *has_moved = true;
        return array_follow_by_label(array, member, old, mirror, &replaces, err);
    }
    rc = member_readmit(array, member, &survey, force ? BY_FORCE : BY_OPERATOR, err);
    if (rc != ENOENT)
        return rc;
    return old ? member_enlist(array, member, mirror, &replaces, err)
               : place_newcomer(array, member, survey.content == CONTENT_BLANK, err);
}

static int name_and_add(struct array *array, const struct address *address,
                        const struct address *old, bool force, bool *has_moved, struct error *err)
{
    struct member *known = member_find(array, address);
    struct member *member = known ? known : member_new(array, address);
    if (known)
        known->sought = (struct id){0}; /* The operator has named it now. */
    int rc = member ? add(array, member, old, force, has_moved, err)
                    : FAIL(err, ENOSPC, "an array tracks at most %d JBODs", MAX_JBODS);
    if (rc && member && !known && !member_is_in_use(member))
        member_forget(array, member);
    if (!rc) {
        pthread_mutex_lock(&array->lock);
        member->dropouts = 0;
        member->backoff_ms = member->working_since = member->retry_at = 0;
        pthread_mutex_unlock(&array->lock);
    }
    return rc;
}

int array_add(struct array *array, const struct address *address, bool force, struct error *err)
{
    pthread_mutex_lock(&array->admin);
    int rc = name_and_add(array, address, NULL, force, NULL, err);
    pthread_mutex_unlock(&array->admin);
    return rc;
}

int array_replace(struct array *array, const struct address *old, const struct address *address,
                  bool force, bool *has_moved, struct error *err)
{
    pthread_mutex_lock(&array->admin);
    int rc = array_follow_connected(array, address, old, err);
    *has_moved = !rc;
    if (rc == ESTALE)
        rc = name_and_add(array, address, old, force, has_moved, err);
    pthread_mutex_unlock(&array->admin);
    return rc;
}

void array_expect(struct array *array, const struct address *address)
{
    if (!member_find(array, address))
        member_new(array, address);
}

int array_await(struct array *array, const struct address *address, struct error *err)
{
    pthread_mutex_lock(&array->admin);
    struct member *member = member_find(array, address);
    int rc = !member                    ? FAIL(err, ENOENT, "%s was removed", address->text)
             : member_is_in_use(member) ? 0
                                        : add(array, member, NULL, false, NULL, err);
    pthread_mutex_unlock(&array->admin);
    return rc;
}

void array_retry(struct array *array)
{
    pthread_mutex_lock(&array->lock);
    for (struct member *member = array->members; member < array->members + MAX_JBODS; member++)
        member->must_retry = member->used && !member->spare;
    pthread_mutex_unlock(&array->lock);
    routine_wake(&array->monitor);
}

int array_fail(struct array *array, const struct address *address, struct error *err)
{
    struct mirror *mirror;
    struct id id;
    pthread_mutex_lock(&array->admin);
    int rc = array_find_place(array, address, &mirror, &id, err);
    if (!rc)
        rc = mirror_fail(mirror, &id, err);
    pthread_mutex_unlock(&array->admin);
    routine_wake(&array->worker);
    return rc;
}

int array_remove(struct array *array, const struct address *address, struct error *err)
{
    struct mirror *mirror;
    struct id id;
    pthread_mutex_lock(&array->admin);
    struct member *member = member_find(array, address);
    int rc = array_find_place(array, address, &mirror, &id, err);
    if (!rc)
        rc = mirror_remove(mirror, &id, err);
    else if (member)
        rc = 0; /* A spare, or a JBOD that has no place. */
    if (!rc && member) {
        while (member_is_in_use(member))
            sleep_ms(10);
        member_forget(array, member);
    }
    pthread_mutex_unlock(&array->admin);
    routine_wake(&array->worker);
    return rc;
}
