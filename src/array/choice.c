/* Chooses, for one mirror, the label to go on from and the copies to serve from. It refuses
 * whenever another choice might hold newer data, unless the operator has said which to take. */
#include "array/assembly.h"
#include "array/create.h"
#include "label/lineage.h"
#include "util/numbers.h"

static const struct label *label_in(const struct assembly *assembly, size_t i, uint32_t mirror)
{
    const struct label *label = label_of(assembly, i);
    return label && label->mirror == mirror &&
                   shape_equal(&label->shape, &assembly->array->shape) &&
                   label->growth.origin == assembly->origins[mirror]
               ? label
               : NULL;
}

/* Returns a member that has diverged from `newest`, or assembly->count. */
static size_t find_diverged(const struct assembly *assembly, const struct label *newest)
{
    size_t i = 0;
    for (; i < assembly->count; i++) {
        const struct label *label = label_in(assembly, i, newest->mirror);
        if (label && label != newest && lineage_judge(newest, label) == LINEAGE_DIVERGED)
            break;
    }
    return i;
}

/* Returns NULL unless the address is that of a labelled member of that mirror. */
static const struct label *label_at(const struct assembly *assembly, const struct address *address,
                                    uint32_t mirror)
{
    struct array *array = assembly->array;
    const struct member *member = member_find(array, address);
    return member ? label_in(assembly, (size_t)(member - array->members), mirror) : NULL;
}

static const struct label *label_of_source(const struct assembly *assembly, size_t i,
                                           uint32_t mirror)
{
    return label_at(assembly, &assembly->array->options.sources->items[i], mirror);
}

static const struct label *find_source(struct assembly *assembly, uint32_t mirror)
{
    for (size_t i = 0; i < assembly->array->options.sources->count; i++) {
        const struct label *label = label_of_source(assembly, i, mirror);
        if (label && label_is_in_sync(label))
            return label;
    }
    return NULL;
}

static int refuse_missing(const struct assembly *assembly, struct error *err)
{
    for (size_t i = 0; i < assembly->count; i++)
        if (assembly->findings[i].failure.code && !assembly->array->members[i].spare)
            return FAIL(err, ENXIO, "%s (%s)", err->text, assembly->findings[i].failure.text);
    for (size_t i = 0; i < assembly->count; i++)
        if (assembly->findings[i].survey.content == CONTENT_DAMAGED &&
            !assembly->array->members[i].spare)
            return FAIL(err, ENXIO, "%s (%s: %s)", err->text, address_of(assembly, i),
                        assembly->findings[i].survey.why.text);
    return ENXIO;
}

/* Refuses a source= that is only stale: the start would overwrite the member that the operator
 * asked to keep. */
static int check_sources_are_current(const struct assembly *assembly, const struct label *newest,
                                     struct error *err)
{
    const struct address_list *sources = assembly->array->options.sources;
    for (size_t i = 0; i < sources->count; i++) {
        const struct label *label = label_of_source(assembly, i, newest->mirror);
        const struct roster_entry *entry = label ? label_find(newest, &label->member) : NULL;
        if (label && (!entry || entry->state != COPY_IN_SYNC))
            return FAIL(err, EINVAL,
                        "source %s is only behind the others, and has no writes of its own to "
                        "keep; leave out source=",
                        sources->items[i].text);
    }
    return 0;
}

/* Terms order a volume's labels where a majority has voted on them. Without that rule two writers
 * can each have gone on alone, which is a matter for lineage_judge, as in any mirror. */
static void prefer_highest_term(const struct assembly *assembly, const struct label **newest,
                                size_t *best)
{
    size_t highest = *best, plain = assembly->count;
    for (size_t i = 0; i < assembly->count; i++) {
        const struct label *label = label_in(assembly, i, 0), *leader = label_of(assembly, highest);
        if (label && (label->term != leader->term ? label->term > leader->term
                                                  : label->events > leader->events))
            highest = i;
        if (label && !label->needs_majority &&
            (plain == assembly->count || label->events > label_of(assembly, plain)->events))
            plain = i;
    }
    *best = label_of(assembly, highest)->needs_majority ? highest : plain;
    *newest = label_of(assembly, *best);
}

static int choose_newest(struct assembly *assembly, uint32_t mirror, const struct label **newest,
                         struct error *err)
{
    size_t best = 0;
    *newest = NULL;
    for (size_t i = 0; i < assembly->count; i++) {
        const struct label *label = label_in(assembly, i, mirror);
        if (label && (!*newest || label->events > (*newest)->events)) {
            *newest = label;
            best = i;
        }
    }
    if (!*newest) {
        error_set(err, ENXIO, "this %s array lacks part %u of %u; list every member with server=",
                  level_name(assembly->array->shape.level), mirror + 1,
                  assembly->array->shape.mirrors);
        return error_nonzero(refuse_missing(assembly, err));
    }
    if (assembly->array->shape.is_volume)
        prefer_highest_term(assembly, newest, &best);
    assert(*newest);
    size_t rival = find_diverged(assembly, *newest);
    if (rival == assembly->count)
        return check_sources_are_current(assembly, *newest, err);
    if (assembly->array->writer->is_resuming) {
        error_set(err, ESTALE, "another writer has used %s or %s", address_of(assembly, best),
                  address_of(assembly, rival));
        return handover_refuse(err);
    }
    if (!(*newest = find_source(assembly, mirror)) && assembly->array->shape.is_volume)
        return FAIL(err, EEXIST,
                    "%s and %s have diverged: each may hold writes that the other lacks; keep one "
                    "with 'jbodctl volume recover NAME --from SERVER'",
                    address_of(assembly, best), address_of(assembly, rival));
    if (!*newest)
        return FAIL(err, EEXIST,
                    "%s and %s have diverged: each may hold writes that the other lacks; keep one "
                    "and rebuild the other by adding source=%s or source=%s",
                    address_of(assembly, best), address_of(assembly, rival),
                    address_of(assembly, best), address_of(assembly, rival));
    for (size_t i = 0; i < assembly->count; i++)
        assembly->findings[i].overruled |= label_in(assembly, i, mirror) != NULL;
    return 0;
}

/* Returns the finding that holds `entry`, or assembly->count. */
static size_t find_member(const struct assembly *assembly, const struct label *newest,
                          const struct roster_entry *entry)
{
    size_t i = 0;
    for (; i < assembly->count; i++) {
        const struct label *label = label_in(assembly, i, newest->mirror);
        if (label && id_equal(&label->member, &entry->member) &&
            lineage_judge(newest, label) != LINEAGE_DIVERGED)
            break;
    }
    return i;
}

struct tally {
    const struct roster_entry *missing;
    size_t active;
    const char *modified; /* A copy that would have served, had its data been left alone. */
    struct error broken;  /* Why a copy that its label calls in sync may lack writes that the
                             predecessor acknowledged. */
};

/* Gives each copy that the roster calls in sync its standing. A copy whose label is older than the
 * others' may be a backup, or may have missed the last label in a crash, so it is not read until it
 * has been resynced. */
static void decide_standings(struct assembly *assembly, const struct label *newest,
                             struct tally *tally)
{
    size_t members[MAX_COPIES], count = 0;
    uint64_t most_events = 0;
    *tally = (struct tally){0};
    for (const struct roster_entry *entry = newest->roster;
         entry < newest->roster + newest->roster_size; entry++) {
        size_t i = find_member(assembly, newest, entry);
        if (entry->state != COPY_IN_SYNC)
            continue;
        if (i == assembly->count) {
            tally->missing = entry;
        } else if (lineage_judge(newest, label_of(assembly, i)) == LINEAGE_KNOWN) {
            members[count++] = i;
            most_events = max_u64(most_events, label_of(assembly, i)->events);
        } else {
            assembly->findings[i].standing = STANDING_RESTORED;
            log_line(assembly->array->writer->log,
                     "member %s was restored from a backup or a snapshot, and is out of date",
                     address_of(assembly, i));
        }
    }
    while (count--) {
        size_t i = members[count];
        enum standing standing =
            label_of(assembly, i)->events < most_events ? STANDING_STALE : STANDING_ACTIVE;
        if (remote_check_inheritance(assembly->array->members[i].remote, &tally->broken))
            standing = tally->broken.code == EREMOTEIO ? STANDING_STALE : STANDING_RESTORED;
        assembly->findings[i].standing = standing;
        tally->active += standing == STANDING_ACTIVE;
    }
}

static bool is_modified_copy(const struct assembly *assembly, size_t i, uint32_t mirror)
{
    enum standing standing = assembly->findings[i].standing;
    return label_in(assembly, i, mirror) &&
           (standing == STANDING_ACTIVE || standing == STANDING_STALE) &&
           remote_is_modified(assembly->array->members[i].remote);
}

/* Makes `kept` the only copy in sync. It was edited from outside, so no bitmap shows where the
 * others differ, and they are rebuilt in full. */
static void keep_only(struct assembly *assembly, size_t kept, struct label *newest)
{
    for (size_t i = 0; i < assembly->count; i++)
        if (label_in(assembly, i, newest->mirror) &&
            assembly->findings[i].standing != STANDING_NONE)
            assembly->findings[i].standing = i == kept ? STANDING_ACTIVE : STANDING_RESTORED;
    for (struct roster_entry *entry = newest->roster; entry < newest->roster + newest->roster_size;
         entry++) {
        if (entry->state == COPY_WITNESS)
            continue;
        if (entry->state == COPY_IN_SYNC && find_member(assembly, newest, entry) < assembly->count)
            continue; /* mirror_fence tells this copy first; see rule 5 in mirror/internal.h. */
        entry->state = COPY_EMPTY;
        entry->rebuilt = 0;
    }
}

/* A copy that was modified behind its server's back is rebuilt, unless it is the operator's source.
 */
static void judge_modified(struct assembly *assembly, struct label *newest, struct tally *tally)
{
    if (newest->roster_size == 1)
        return;
    const struct label *source = find_source(assembly, newest->mirror);
    for (size_t i = 0; source && i < assembly->count; i++)
        if (label_of(assembly, i) == source && is_modified_copy(assembly, i, newest->mirror)) {
            keep_only(assembly, i, newest);
            tally->active = 1;
            return;
        }
    for (size_t i = 0; i < assembly->count; i++) {
        if (!is_modified_copy(assembly, i, newest->mirror))
            continue;
        tally->active -= assembly->findings[i].standing == STANDING_ACTIVE;
        tally->modified = address_of(assembly, i);
        assembly->findings[i].standing = STANDING_RESTORED;
        log_line(assembly->array->writer->log,
                 "member %s was modified while its server was stopped, and is out of date",
                 tally->modified);
    }
}

static const struct address *find_salvage(const struct assembly *assembly, uint32_t mirror)
{
    const struct address_list *salvages = assembly->array->options.salvages;
    for (size_t i = 0; i < salvages->count; i++)
        if (label_at(assembly, &salvages->items[i], mirror))
            return &salvages->items[i];
    return NULL;
}

static void warn_of_salvage(const struct assembly *assembly, const char *address,
                            const struct roster_entry *entry)
{
    log_line(assembly->array->writer->log,
             "warning: salvaging %s, which %s; check the filesystem before you trust it", address,
             !entry ? "was replaced or removed: every write since then is missing"
             : entry->state == COPY_EMPTY ? "was never fully rebuilt: any data may be missing"
             : entry->state == COPY_STALE ? "is stale: writes since it dropped out may be missing, "
                                            "and a resync may have left old and new data mixed"
                                          : "may be stale: any writes that the other members took "
                                            "without it are missing");
}

/* Starts the mirror afresh from a stale copy, with a new member id and an empty history. The other
 * members then count as diverged, so none is overwritten unasked if it turns up after all. */
static void salvage(struct assembly *assembly, size_t i, struct label *newest)
{
    struct label *own = &assembly->findings[i].survey.label;
    const struct roster_entry *by_others = label_find(newest, &own->member);
    const struct roster_entry *by_itself = label_find(own, &own->member);
    warn_of_salvage(assembly, address_of(assembly, i),
                    label_is_in_sync(own) ? by_others : by_itself);
    for (size_t j = 0; j < assembly->count; j++)
        if (label_in(assembly, j, own->mirror))
            assembly->findings[j].standing = j == i ? STANDING_ACTIVE : STANDING_NONE;
    own->events = newest->events;
    own->writer = assembly->array->writer->name;
    memset(own->ancestors, 0, sizeof own->ancestors);
    own->roster_size = 0;
    own->member = create_roster_entry(own, address_of(assembly, i))->member;
    *newest = *own;
}

static const char *describe_absence(const struct assembly *assembly, const char *address)
{
    for (size_t i = 0; i < assembly->count; i++) {
        const struct finding *finding = &assembly->findings[i];
        if (!finding->failure.code && finding->survey.content == CONTENT_DAMAGED &&
            !strcmp(address_of(assembly, i), address))
            return "has an unreadable header";
    }
    return "is missing or blank";
}

static int refuse_copies(const struct assembly *assembly, const struct tally *tally,
                         struct error *err)
{
    if (tally->broken.code && !tally->active) {
        *err = tally->broken;
        if (!tally->missing)
            return handover_refuse(err);
    } else if (tally->modified && !tally->active) {
        error_set(err, ENXIO,
                  "member %s was modified while its server was stopped, and no untouched member is "
                  "in sync; to keep what one holds and rebuild the others, add source=HOST:PORT, "
                  "or salvage=HOST:PORT if it is stale",
                  tally->modified);
    } else if (tally->active) {
        error_set(err, ENXIO,
                  "member %s was last known in sync but %s, so the others may be stale; bring it "
                  "back, or start with degraded=true",
                  tally->missing->address, describe_absence(assembly, tally->missing->address));
    } else {
        error_set(err, ENXIO,
                  "only stale members are present; bring back %s, which is in sync, or as a last "
                  "resort %s",
                  tally->missing ? tally->missing->address : "the member",
                  assembly->array->shape.is_volume ? "run 'jbodctl volume recover'"
                                                   : "start with salvage=HOST:PORT");
    }
    return refuse_missing(assembly, err);
}

/* A missing copy may have gone on alone, so a start normally waits for it. But a predecessor
 * knew which copies had every write that it acknowledged, and left that in the handover. */
static bool has_current_copy(const struct assembly *assembly, uint32_t mirror)
{
    struct array *array = assembly->array;
    for (size_t i = 0; array->writer->is_resuming && i < assembly->count; i++) {
        const atomic_bool *is_current = member_current_flag(array, &array->members[i]);
        if (label_in(assembly, i, mirror) && assembly->findings[i].standing == STANDING_ACTIVE &&
            is_current && *is_current)
            return true;
    }
    return false;
}

int choose_copies(struct assembly *assembly, uint32_t mirror, struct label *out, struct error *err)
{
    struct array *array = assembly->array;
    const struct label *newest;
    if (choose_newest(assembly, mirror, &newest, err))
        return error_nonzero(err->code);
    if (array->options.continues && newest->writer != array->writer->name) {
        error_set(err, ESTALE, "another writer has started on the array");
        writer_depose(array->writer, "", err);
        return ESTALE;
    }
    *out = *newest;
    struct tally tally;
    decide_standings(assembly, newest, &tally);
    judge_modified(assembly, out, &tally);
    bool may_miss =
        array->options.degraded || has_current_copy(assembly, mirror) || newest->needs_majority;
    for (size_t i = 0; i < assembly->count; i++)
        may_miss |= label_in(assembly, i, mirror) && assembly->findings[i].overruled;
    if (newest->shape.is_volume && election_count(assembly, newest, err))
        return error_nonzero(err->code);
    const struct address *address = find_salvage(assembly, mirror);
    if (address) {
        size_t i = (size_t)(member_find(array, address) - array->members);
        if (!tally.active) {
            salvage(assembly, i, out);
            return 0;
        }
        if (assembly->findings[i].standing == STANDING_NONE ||
            assembly->findings[i].standing == STANDING_RESTORED)
            return FAIL(
                err, EINVAL,
                "a member that is in sync is present, so %s needs no salvage; leave out salvage=",
                address->text);
        if (tally.missing)
            warn_of_salvage(assembly, address->text,
                            label_find(newest, &label_of(assembly, i)->member));
        may_miss = true;
    }
    return tally.active && (!tally.missing || may_miss) ? 0 : refuse_copies(assembly, &tally, err);
}
