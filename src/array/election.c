/* How a volume starts: rule 6 of mirror/majority.c. Assembly has claimed every member that it could
 * reach, so nothing that it has read can change while these steps run:
 *
 *     count     refuse unless a majority of the newest label's voters is present
 *     promise   have them store a term that is higher than any they know
 *     seat      let those that are not active vote on this writer's first labels
 *
 * A volume with fewer than three voters takes the same steps. In place of a majority it needs every
 * copy that is in sync. */

#include "array/assembly.h"
#include "label/lineage.h"

/* Whether the JBOD is a member whose label is as new as the others remember it (rule 10). */
static bool is_sound_member(const struct assembly *assembly, size_t i, const struct label *newest)
{
    const struct label *label = label_of(assembly, i);
    return label && shape_equal(&label->shape, &newest->shape) &&
           lineage_judge(newest, label) == LINEAGE_KNOWN;
}

/* Sets of members here have bit i for newest->roster[i]. */
static unsigned voters_of(const struct label *newest)
{
    unsigned voters = 0;
    for (size_t i = 0; i < newest->roster_size; i++)
        voters |= (unsigned)newest->roster[i].votes << i;
    return voters;
}

static unsigned bit_of(const struct assembly *assembly, size_t i, const struct label *newest)
{
    if (!is_sound_member(assembly, i, newest))
        return 0;
    return 1U << (label_find(newest, &label_of(assembly, i)->member) - newest->roster);
}

int election_check_not_held(const struct assembly *assembly, struct error *err)
{
    for (size_t i = 0; i < assembly->count; i++)
        if (assembly->findings[i].failure.code == EBUSY)
            return FAIL(err, EBUSY, "%s", assembly->findings[i].failure.text);
    return 0;
}

static int refuse_minority(const struct assembly *assembly, const struct label *newest,
                           unsigned present, struct error *err)
{
    if (election_check_not_held(assembly, err))
        return EBUSY;
    unsigned voters = voters_of(newest), absent = voters & ~present;
    error_set(err, ENXIO, "there is no majority: only %d of %d voters can take part; bring back",
              __builtin_popcount(voters & present), __builtin_popcount(voters));
    for (size_t i = 0, named = 0; i < newest->roster_size; i++)
        if (absent >> i & 1)
            error_set(err, ENXIO, "%s%s %s", err->text, named++ ? " or" : "",
                      newest->roster[i].address);
    error_set(err, ENXIO, "%s, or as a last resort run 'jbodctl volume recover'", err->text);
    for (size_t i = 0; i < assembly->count; i++)
        if (assembly->findings[i].failure.code)
            return FAIL(err, ENXIO, "%s (%s)", err->text, assembly->findings[i].failure.text);
    return ENXIO;
}

int election_count(const struct assembly *assembly, const struct label *newest, struct error *err)
{
    if (!newest->needs_majority)
        return election_check_not_held(assembly, err);
    unsigned present = 0;
    for (size_t i = 0; i < assembly->count; i++)
        present |= bit_of(assembly, i, newest);
    return is_majority(voters_of(newest), present)
               ? 0
               : refuse_minority(assembly, newest, present, err);
}

uint64_t election_next_term(const struct assembly *assembly)
{
    uint64_t highest = 0;
    for (size_t i = 0; i < assembly->count; i++)
        if (label_of(assembly, i))
            highest = max_u64(highest, max_u64(label_of(assembly, i)->term,
                                               assembly->findings[i].survey.promise.term));
    return highest + 1;
}

struct canvass {
    struct assembly *assembly;
    const struct label *label;
    atomic_uint promised;
};

static void ask_for_promise(void *context, size_t i)
{
    struct canvass *canvass = context;
    struct assembly *assembly = canvass->assembly;
    unsigned bit = bit_of(assembly, i, canvass->label);
    struct error failure;
    if (!bit)
        return;
    if (promise_raise(assembly->array->members[i].remote, &assembly->findings[i].survey.promise,
                      canvass->label->term, &failure))
        log_line(assembly->array->writer->log, "%s", failure.text);
    else
        canvass->promised |= bit;
}

int election_promise(struct assembly *assembly, struct error *err)
{
    struct label label;
    mirror_label(assembly->array->mirrors[0], &label);
    struct canvass canvass = {.assembly = assembly, .label = &label};
    workers_run(assembly->array->options.workers, assembly->count, ask_for_promise, &canvass);
    if (label.needs_majority && !is_majority(voters_of(&label), canvass.promised))
        return refuse_minority(assembly, &label, canvass.promised, err);
    if (label.needs_majority || assembly->array->options.degraded)
        return 0;
    /* Otherwise an earlier writer could take up the majority rule on the copy that did not promise,
     * and this one's label on another copy would outrank its own. */
    for (size_t i = 0; i < assembly->count; i++)
        if (assembly->findings[i].standing != STANDING_NONE &&
            bit_of(assembly, i, &label) & ~canvass.promised)
            return FAIL(err, EIO,
                        "member %s is in sync but cannot store the new term; mend it, or start "
                        "with degraded=true",
                        address_of(assembly, i));
    return 0;
}

void election_seat(struct assembly *assembly)
{
    struct array *array = assembly->array;
    struct label label;
    mirror_label(array->mirrors[0], &label);
    unsigned taken = 0;
    for (size_t i = 0; i < assembly->count; i++)
        if (assembly->findings[i].standing == STANDING_ACTIVE)
            taken |= bit_of(assembly, i, &label);
    for (size_t i = 0; i < assembly->count; i++) {
        unsigned bit = bit_of(assembly, i, &label) & ~taken;
        struct arrival arrival = arrival_of(assembly, i);
        const struct roster_entry *entry = bit ? label_find(&label, &arrival.member) : NULL;
        /* A member that the operator has failed still votes here, or no start could follow. */
        if (!entry || (entry->state != COPY_WITNESS && !label.needs_majority))
            continue;
        taken |= bit;
        mirror_seat(array->mirrors[0], &arrival);
        member_place(array, &array->members[i], array->mirrors[0], &arrival.member);
        assembly->findings[i].is_seated = true;
    }
}

void election_finish(struct assembly *assembly)
{
    struct array *array = assembly->array;
    mirror_unseat_copies(array->mirrors[0]);
    mirror_tend_witnesses(array->mirrors[0]);
    for (size_t i = 0; i < assembly->count; i++) {
        struct finding *finding = &assembly->findings[i];
        if (!finding->is_seated)
            continue;
        finding->is_seated = member_is_in_use(&array->members[i]);
        if (finding->is_seated)
            remote_note_labelled(array->members[i].remote);
        else /* Its label may have changed. */
            assembly_survey(assembly, i);
    }
}
