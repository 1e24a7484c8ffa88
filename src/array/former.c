/* Starts an array whose parameters still name a member's former address.
 *
 * After `replace OLD NEW` the operator is told to change server=, and may forget. The labels know
 * where each member was last seen, so assembly looks there before it calls one missing:
 *
 *     server=A server=OLD     A's roster: A, NEW     so NEW is surveyed too
 *
 * Nobody named such an address, and it may belong to another JBOD by now. So it is used only if its
 * label is that very member's. */
#include "array/assembly.h"

/* With degraded= or salvage= the operator has chosen who is left out, and an array that is already
 * in service knows where its members are. So does a volume, from its pool. */
static bool may_search(const struct array *array)
{
    const struct array_options *options = &array->options;
    return !options->degraded && !options->salvages->count && !options->continues &&
           !array->writer->is_resuming && !array_is_volume(array);
}

/* Whether no other label of that part has a higher event count. */
static bool is_newest(const struct assembly *assembly, const struct label *label)
{
    for (size_t i = 0; i < assembly->count; i++) {
        const struct label *other = label_of(assembly, i);
        if (other && shape_equal(&other->shape, &label->shape) && other->mirror == label->mirror &&
            other->events > label->events)
            return false;
    }
    return true;
}

static bool is_present(const struct assembly *assembly, const struct id *member)
{
    for (size_t i = 0; i < assembly->count; i++)
        if (label_of(assembly, i) && id_equal(&label_of(assembly, i)->member, member))
            return true;
    return false;
}

/* Returns NULL if that address is named already, or if there is no room for it. */
static struct member *name_member(struct array *array, const struct roster_entry *entry)
{
    struct address address;
    struct error ignored;
    if (address_parse(entry->address, &address, &ignored) || member_find(array, &address))
        return NULL;
    struct member *member = member_new(array, &address);
    if (member) {
        member->sought = entry->member;
        log_line(array->writer->log,
                 "the labels list %s, which is not in server=; looking for it there", address.text);
    }
    return member;
}

void assembly_find_needed(struct assembly *assembly)
{
    struct array *array = assembly->array;
    if (!may_search(array))
        return;
    /* A member that is found may have a newer label, and so is looked at in its turn. */
    for (size_t i = 0; i < assembly->count; i++) {
        const struct label *label = label_of(assembly, i);
        if (!label || !shape_equal(&label->shape, &array->shape) || !is_newest(assembly, label))
            continue;
        for (const struct roster_entry *entry = label->roster;
             entry < label->roster + label->roster_size; entry++)
            if (entry->state == COPY_IN_SYNC && !is_present(assembly, &entry->member) &&
                name_member(array, entry))
                assembly_survey(assembly, assembly->count++);
    }
}

/* Whether some address in server= is in no roster, or is that of a member on its way out. */
static bool names_former_member(struct array *array, const struct roster_entry *missing)
{
    for (size_t i = 0; i < array->options.servers->count; i++) {
        struct mirror *mirror;
        struct id id;
        if (!array_locate(array, &array->options.servers->items[i], &mirror, &id) ||
            id_equal(&id, &missing->replaces))
            return true;
    }
    return false;
}

void assembly_expect_stale(struct assembly *assembly)
{
    struct array *array = assembly->array;
    if (!may_search(array))
        return;
    for (size_t i = 0; i < array->mirror_count; i++) {
        struct label label;
        mirror_label(array->mirrors[i], &label);
        for (const struct roster_entry *entry = label.roster;
             entry < label.roster + label.roster_size; entry++)
            /* An operator whose list is up to date has left it out on purpose. */
            if (!is_present(assembly, &entry->member) && names_former_member(array, entry))
                name_member(array, entry);
    }
}
