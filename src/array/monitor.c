/* The array's two threads. The monitor brings members back and calls in spares; it may wait long
 * on a hung server, so resynchronisation has a thread of its own. */
#include "array/internal.h"
#include "label/lineage.h"

enum { TICK_MS = 50, FIRST_BACKOFF_MS = 100, RETRY_MS = 500, LAST_BACKOFF_MS = 30000 };

static const struct copy_report *find_copy(const struct mirror_report *report, const struct id *id)
{
    for (size_t i = 0; i < report->count; i++)
        if (id_equal(&report->copies[i].entry.member, id))
            return &report->copies[i];
    return NULL;
}

/* One that answers and then fails again, as on a full disk, is tried ever less often. */
static void schedule_retry(struct member *member, bool answered)
{
    if (answered)
        member->backoff_ms = member->backoff_ms ? 2 * member->backoff_ms : FIRST_BACKOFF_MS;
    if (member->backoff_ms > LAST_BACKOFF_MS)
        member->backoff_ms = LAST_BACKOFF_MS;
    /* An open remote fails at once while it is down, so asking it again is free. */
    member->retry_at = now_ms() + (answered ? member->backoff_ms : member->remote ? 0 : RETRY_MS);
}

static void try_to_readmit(struct array *array, struct member *member)
{
    struct survey survey;
    struct error err;
    int rc = member_survey(array, member, &survey, &err);
    bool answered = !rc;
    if (!rc)
        rc = member_readmit(array, member, &survey, false, &err);
    if (rc)
        member_complain(array, member, &err);
    if (rc == ENOENT || rc == EEXIST)
        member_close(array, member); /* It is not ours to hold. */
    schedule_retry(member, answered && rc != ENOTCONN);
}

static void tend_member(struct array *array, struct member *member)
{
    struct mirror_report report;
    const struct copy_report *copy = NULL;
    if (member->mirror) {
        mirror_report(member->mirror, &report);
        copy = find_copy(&report, &member->id);
    }
    if (copy && copy->role == ROLE_ACTIVE)
        member->backoff_ms = 0;
    if (member_is_in_use(member))
        return;
    if (member->mirror && !copy)
        member_forget(array, member);
    else if (!member->held && !member->spare && now_ms() >= member->retry_at)
        try_to_readmit(array, member);
}

/* A member gets one timeout to come back, since a rebuild costs far more than a resync. */
static void tend_spare(struct array *array, struct member *spare)
{
    struct mirror *mirror;
    struct id replaces;
    int64_t patience = array->options.remote.target.timeout_ms;
    if (now_ms() < spare->retry_at ||
        !array_find_vacancy(array, now_ms() - patience, &mirror, &replaces))
        return;
    struct survey survey;
    struct error err;
    int rc = member_survey(array, spare, &survey, &err);
    /* One that once was in sync may be the last with some writes, so the operator must decide. */
    if (!rc && (rc = member_readmit(array, spare, &survey, false, &err)) == ENOENT &&
        !(survey.content == CONTENT_LABEL && label_is_in_sync(&survey.label)) &&
        !(rc = member_enlist(array, spare, mirror, &replaces, &err)))
        log_line(array->options.remote.log, "spare %s takes over", spare->address.text);
    if (rc) {
        member_complain(array, spare, &err);
        member_close(array, spare);
        spare->retry_at = now_ms() + RETRY_MS;
    }
}

int64_t array_monitor(void *argument)
{
    struct array *array = argument;
    for (size_t i = 0; i < MAX_JBODS && !array->monitor.stopping; i++) {
        struct member *member = &array->members[i];
        pthread_mutex_lock(&array->admin);
        if (member->used)
            (member->spare ? tend_spare : tend_member)(array, member);
        pthread_mutex_unlock(&array->admin);
    }
    return TICK_MS;
}

int64_t array_work(void *argument)
{
    struct array *array = argument;
    bool more = false;
    for (size_t i = 0; i < array->shape.mirrors; i++)
        more |= mirror_work(array->mirrors[i], &array->worker.stopping);
    return more ? 0 : TICK_MS;
}
