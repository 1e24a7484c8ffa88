/* Decides what place, if any, a JBOD that turns up may have. */
#include "array/internal.h"
#include "label/lineage.h"

static int join(struct array *array, struct member *member, struct mirror *mirror,
                struct arrival arrival, struct error *err)
{
    arrival.disk = member->remote;
    arrival.address = member->address.text;
    if (mirror_join(mirror, &arrival, err)) {
        /* A request may have picked the disk up during the attempt. */
        while (mirror_uses(mirror, member->remote))
            sleep_ms(10);
        return error_nonzero(err->code);
    }
    member_place(array, member, mirror, &arrival.member);
    routine_wake(&array->worker);
    return 0;
}

int member_enlist(struct array *array, struct member *member, struct mirror *mirror,
                  const struct id *replaces, struct error *err)
{
    return join(array, member, mirror,
                (struct arrival){.member = id_random(), .replaces = *replaces}, err);
}

static int readmit_labelled(struct array *array, struct member *member, const struct survey *survey,
                            bool force, struct error *err)
{
    const char *address = member->address.text;
    struct mirror *mirror = array->mirrors[survey->label.mirror];
    struct label current;
    mirror_label(mirror, &current);
    enum lineage lineage = lineage_judge(&current, &survey->label);
    if (lineage == LINEAGE_DIVERGED && !force)
        return FAIL(err, EEXIST,
                    "%s has diverged from the array and is left alone; to discard its writes, run "
                    "'jbodctl --control SOCKET add --force %s'",
                    address, address);
    if (!label_find(&current, &survey->label.member))
        return FAIL(err, ENOENT,
                    "%s is no longer a member and is left alone; drop it from server=, or to "
                    "overwrite it run 'jbodctl --control SOCKET add %s'",
                    address, address);
    struct arrival arrival = {.survey = survey,
                              .member = survey->label.member,
                              .rebuild = lineage != LINEAGE_KNOWN || member->distrusted};
    return join(array, member, mirror, arrival, err);
}

int member_readmit(struct array *array, struct member *member, const struct survey *survey,
                   bool force, struct error *err)
{
    const char *address = member->address.text;
    if (survey->content == CONTENT_LABEL && shape_equal(&survey->label.shape, &array->shape))
        return readmit_labelled(array, member, survey, force, err);
    if (!force && survey_expect_blank(survey, address, err))
        return FAIL(
            err, EEXIST,
            "%s, and is left alone; to erase it, run 'jbodctl --control SOCKET add --force %s'",
            err->text, address);
    struct mirror *mirror;
    struct arrival arrival = {0};
    if (!array_locate(array, &member->address, &mirror, &arrival.member))
        return FAIL(
            err, ENOENT,
            "%s has no label; name it with spare=, or run 'jbodctl --control SOCKET add %s'",
            address, address);
    return join(array, member, mirror, arrival, err);
}

static bool has_successor(const struct mirror_report *report, const struct id *member)
{
    for (size_t i = 0; i < report->count; i++)
        if (id_equal(&report->copies[i].entry.replaces, member))
            return true;
    return false;
}

bool array_find_vacancy(struct array *array, int64_t before, struct mirror **mirror,
                        struct id *replaces)
{
    for (size_t i = 0; i < array->shape.mirrors; i++) {
        struct mirror_report report;
        *mirror = array->mirrors[i];
        *replaces = (struct id){0};
        mirror_report(*mirror, &report);
        size_t expected = 0; /* Copies that work, or may yet return. */
        for (const struct copy_report *copy = report.copies; copy < report.copies + report.count;
             copy++) {
            bool gone = copy->role == ROLE_ABSENT && copy->absent_since <= before;
            if (has_successor(&report, &copy->entry.member))
                continue;
            expected += !gone;
            if (gone)
                *replaces = copy->entry.member;
        }
        if (expected < array->shape.copies)
            return true;
    }
    return false;
}
