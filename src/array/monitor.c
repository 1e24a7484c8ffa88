/* Brings members back and calls in spares. It may wait long on a hung server, so the rest of the
 * background work has a thread of its own. */
#include "array/internal.h"
#include "util/numbers.h"

enum { TICK_MS = 50, FIRST_BACKOFF_MS = 100, RETRY_MS = 500, LAST_BACKOFF_MS = 30000 };
enum { FULL_RETRY_MS = 5000 }; /* Trying a full member disturbs nobody, so it can be frequent. */
enum { STEADY_MS = 60000 };    /* After so long in service, its dropouts are forgotten. */

static const struct copy_report *find_copy(const struct mirror_report *report, const struct id *id)
{
    for (size_t i = 0; i < report->count; i++)
        if (id_equal(&report->copies[i].entry.member, id))
            return &report->copies[i];
    return NULL;
}

/* A member that answers and then fails to join, as on a failing disk, is tried ever less often. */
static void schedule_retry(struct member *member, bool answered)
{
    if (answered)
        member->backoff_ms = member->backoff_ms ? 2 * member->backoff_ms : FIRST_BACKOFF_MS;
    if (member->backoff_ms > LAST_BACKOFF_MS)
        member->backoff_ms = LAST_BACKOFF_MS;
    /* An open remote fails at once while it is down, so asking it again is free. */
    member->retry_at = now_ms() + (answered ? member->backoff_ms : member->remote ? 0 : RETRY_MS);
}

/* A member that keeps dropping out waits ever longer before it is let back in. A full one waits
 * long from the start: on a disk that stores zeros for free, the test for room always passes, and
 * only the resync finds that there is none. */
static int64_t delay_after_dropout(const struct member *member)
{
    struct remote_report report = {0};
    if (member->remote)
        remote_report(member->remote, &report);
    if (member->dropouts < 2)
        return report.is_full ? FULL_RETRY_MS : 0;
    int64_t delay = (int64_t)FIRST_BACKOFF_MS << min_u64(member->dropouts, 10);
    return report.is_full || delay > LAST_BACKOFF_MS ? LAST_BACKOFF_MS : delay;
}

static void follow_dropouts(struct array *array, struct member *member,
                            const struct copy_report *copy)
{
    int64_t now = now_ms();
    pthread_mutex_lock(&array->lock);
    if (copy->role != ROLE_ABSENT || copy->is_seated) {
        member->working_since = member->working_since ? member->working_since : now;
        if (copy->role == ROLE_ACTIVE || copy->is_seated)
            member->backoff_ms = 0;
        if (now - member->working_since >= STEADY_MS)
            member->dropouts = 0;
    } else if (member->working_since) {
        member->working_since = 0;
        member->dropouts += !copy->entry.is_failed_by_operator;
        int64_t retry_at = now + delay_after_dropout(member);
        member->retry_at = retry_at > member->retry_at ? retry_at : member->retry_at;
    }
    pthread_mutex_unlock(&array->lock);
}

/* A volume without a majority serves nobody, so a member that may end that is not kept waiting. */
static void hasten_retry(struct array *array, struct member *member)
{
    int64_t soon = now_ms() + RETRY_MS;
    pthread_mutex_lock(&array->lock);
    member->retry_at = soon < member->retry_at ? soon : member->retry_at;
    pthread_mutex_unlock(&array->lock);
}

static void try_to_readmit(struct array *array, struct member *member)
{
    struct survey survey;
    struct error err;
    int rc = member_survey(array, member, &survey, &err);
    bool answered = !rc;
    if (rc == EBUSY)
        member_look_for_successor(array, member);
    if (!rc)
        rc = member_readmit(array, member, &survey, BY_ARRAY, &err);
    if (rc)
        member_complain(array, member, &err);
    if ((rc == ENOENT || rc == EEXIST) && !member_is_in_use(member))
        member_close(array, member); /* The JBOD is not a member, so give up the claim. */
    pthread_mutex_lock(&array->lock);
    member->working_since = rc ? 0 : now_ms();
    if (rc == ENOSPC && member->backoff_ms > FULL_RETRY_MS / 2)
        member->backoff_ms = FULL_RETRY_MS / 2;
    schedule_retry(member, answered && rc != ENOTCONN);
    pthread_mutex_unlock(&array->lock);
}

static void tend_member(struct array *array, struct member *member)
{
    struct mirror_report report;
    const struct copy_report *copy = NULL;
    if (member->mirror) {
        mirror_report(member->mirror, &report);
        copy = find_copy(&report, &member->id);
    }
    if (copy)
        follow_dropouts(array, member, copy);
    bool must_retry = member->must_retry, is_out = !member_is_in_use(member);
    if (is_out && copy && member->remote && array->shape.is_volume &&
        report.health == HEALTH_FAILED)
        hasten_retry(array, member);
    if (is_out && member->mirror && !copy)
        member_forget(array, member);
    else if (is_out && !(copy && copy->entry.is_failed_by_operator) &&
             (must_retry || now_ms() >= member->retry_at))
        try_to_readmit(array, member);
    if (must_retry)
        member->must_retry = false;
}

static void tend(struct array *array, struct member *member)
{
    struct mirror *mirror;
    struct id id;
    if (!member->spare) {
        tend_member(array, member);
        member_store_scrub(array, member);
        return;
    }
    spare_tend(array, member);
    /* This spare may have become a member under an earlier writer, and been away when this writer
     * started. */
    if (member->spare && now_ms() >= member->retry_at &&
        array_locate(array, &member->address, &mirror, &id))
        try_to_readmit(array, member);
}

int64_t array_monitor(void *argument)
{
    struct array *array = argument;
    if (array->writer->read_only || array->writer->deposed)
        return LAST_BACKOFF_MS;
    mirror_tend_witnesses(array->mirrors[0]);
    for (size_t i = 0; i < MAX_JBODS && !array->monitor.stopping; i++) {
        struct member *member = &array->members[i];
        pthread_mutex_lock(&array->admin);
        if (member->used)
            tend(array, member);
        pthread_mutex_unlock(&array->admin);
    }
    return array->writer->is_resting ? RESTING_TICK_MS : TICK_MS;
}
