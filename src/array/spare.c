/* Spares: blank JBODs that wait to take the place of a member that fails.
 *
 * A spare is not claimed while it waits, so several arrays may share it. Nothing would then notice
 * its death before the day that it is needed, so a thread greets each from time to time. */
#include "array/create.h"
#include "array/internal.h"
#include "label/lineage.h"
#include "link/extension.h"
#include "link/open.h"
#include "util/numbers.h"

enum { RETRY_MS = 500, TIMEOUTS_PER_CHECK = 2, LONGEST_CHECK_INTERVAL_MS = 10000 };

void member_make_spare(struct array *array, struct member *member)
{
    pthread_mutex_lock(&array->lock);
    member->spare = true;
    if (member->slot)
        member->slot->spare = true;
    pthread_mutex_unlock(&array->lock);
}

int member_check_fit(struct array *array, struct member *spare, struct error *err)
{
    uint64_t largest = 0;
    bool unused;
    for (size_t i = 0; i < array->mirror_count; i++)
        largest = max_u64(largest, mirror_block(array->mirrors[i])->size);
    return create_check_room(spare->remote, spare->address.text, array->shape.data_offset, largest,
                             &unused, err);
}

void member_review_spare(struct array *array, struct member *spare)
{
    enum { REVIEW_MS = 10000 };
    struct error err;
    int rc = spare->remote ? 0 : member_open(array, spare, &err);
    if (!rc && (rc = member_check_fit(array, spare, &err)) == ENOSPC) {
        error_prepend(&err, "warning: a spare cannot take over");
        member_complain(array, spare, &err);
    } else if (!rc && spare->complaint.code == ENOSPC) {
        member_complain(array, spare, &(struct error){0});
    }
    spare->review_at = spare->complaint.code == ENOSPC ? now_ms() + REVIEW_MS : 0;
}

static void note_answer(struct array *array, struct member *spare, const struct address *address,
                        const struct error *failure, struct jbod_space space)
{
    pthread_mutex_lock(&array->lock);
    /* The operator may have removed it meanwhile, or it may have taken over. */
    bool is_same = spare->used && spare->spare && strcmp(spare->address.text, address->text) == 0;
    bool is_news = is_same && !failure->code != !spare->silence.code;
    if (is_same) {
        spare->silence = *failure;
        spare->space = space;
    }
    pthread_mutex_unlock(&array->lock);
    if (is_news && failure->code) {
        log_line(array->writer->log, "warning: a spare is unreachable: %s", failure->text);
        event_raise(array->writer->event, EVENT_SPARE_FAILED, address->text);
    } else if (is_news) {
        log_line(array->writer->log, "spare %s answers again", address->text);
    }
}

/* A hung spare costs a whole timeout, so this takes no lock that commands wait for. */
int64_t spares_check(void *argument)
{
    struct array *array = argument;
    struct target target = array->options.remote.target;
    for (struct member *spare = array->members; spare < array->members + MAX_JBODS; spare++) {
        pthread_mutex_lock(&array->lock);
        bool is_waiting = spare->used && spare->spare && !spare->remote;
        if (is_waiting)
            target.address = spare->address;
        pthread_mutex_unlock(&array->lock);
        if (!is_waiting)
            continue;
        struct link *link;
        struct error failure;
        failure.code = link_open(&target, true, &array->spare_checker.stopping, &link, &failure);
        struct jbod_space space = {0};
        if (!failure.code) {
            failure.code = extension_link_check(link, &failure);
            space = link_space(link);
            block_close(&link->block);
        }
        if (failure.code != ENOMEM && !array->spare_checker.stopping)
            note_answer(array, spare, &target.address, &failure, space);
    }
    return (int64_t)min_u64(TIMEOUTS_PER_CHECK * (uint64_t)target.timeout_ms,
                            LONGEST_CHECK_INTERVAL_MS);
}

/* A member gets one timeout to come back, since a rebuild costs far more than a resync. */
void spare_tend(struct array *array, struct member *spare)
{
    struct mirror *mirror;
    struct id replaces;
    int64_t patience = array->options.remote.target.timeout_ms;
    struct error err;
    if (!array->spare_checker.running) /* If that fails, the next call tries again. */
        routine_start(&array->spare_checker, &err);
    if (spare->review_at && now_ms() >= spare->review_at) {
        member_review_spare(array, spare);
        member_close(array, spare);
    }
    if (now_ms() < spare->retry_at ||
        !array_find_vacancy(array, now_ms() - patience, &mirror, &replaces))
        return;
    struct survey survey;
    int rc = member_survey(array, spare, &survey, &err);
    /* One that once was in sync may be the last with some writes, so the operator must decide. */
    if (!rc && (rc = member_readmit(array, spare, &survey, BY_ARRAY, &err)) == ENOENT &&
        !(survey.content == CONTENT_LABEL && label_is_in_sync(&survey.label)) &&
        !(rc = member_enlist(array, spare, mirror, &replaces, &err)))
        log_line(array->writer->log, "spare %s takes over", spare->address.text);
    if (rc) {
        member_complain(array, spare, &err);
        member_close(array, spare);
        pthread_mutex_lock(&array->lock);
        spare->retry_at = now_ms() + RETRY_MS;
        pthread_mutex_unlock(&array->lock);
    }
}
