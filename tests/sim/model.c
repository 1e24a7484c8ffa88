/* Each cell has a list of facts: changes, and sightings by reads. A fact binds a later read if
 *
 *   - the same view made it, unless it retains nothing and a flush has since reported a loss;
 *   - it is durable, by FUA or by a flush, unless the operator has since accepted its loss; or
 *   - a successor of the reader made it.
 *
 * A read may return a change's value unless a binding fact with another value began after that
 * change had ended. A failed change binds nothing, and its value stays possible. Whatever a writer
 * had under way ends when a successor has started, and what it begins later nobody else may see. */
#include "model.h"

#include "os/heap.h"
#include "os/inode.h"
#include "os/scheduler.h"
#include "os/trace.h"
#include "util/numbers.h"

#include <inttypes.h>
#include <string.h>

enum { MOMENTS_PER_MICROSECOND = 1024, WORDS = CELL / sizeof(uint64_t) };

struct fact {
    struct view *view;
    moment start, end, durable;
    moment reported_lost;
    uint32_t value;
    bool is_change, failed;
    struct fact *earlier; /* Of the same view. */
};

struct entry {
    const struct fact *fact;
    uint32_t value; /* 0 for zeros, or the number of the write. */
    struct entry *earlier;
};

static struct {
    struct entry *cells[MAX_EXPORT / CELL];
    size_t cells_used;
    moment distrusted_until[MAX_EXPORT / PAGE];
    struct view *views;
    moment last, grown_at;
    uint64_t size;
    uint32_t writes;
    struct entry *spare_entries;
    size_t spare_count;
} model;

void model_reset(void)
{
    memset(model.cells, 0, model.cells_used * sizeof(struct entry *));
    model.cells_used = model.spare_count = model.writes = 0;
    memset(model.distrusted_until, 0, sizeof model.distrusted_until);
    model.views = NULL;
    model.last = 0;
    model.size = 0;
}

moment model_now(void)
{
    moment time = now * MOMENTS_PER_MICROSECOND;
    return model.last = time > model.last ? time : model.last + 1;
}

static double seconds(moment time)
{
    return (double)time / MOMENTS_PER_MICROSECOND / SECOND;
}

static moment earlier_of(moment a, moment b)
{
    return a < b ? a : b;
}

void model_opening(struct view *view)
{
    view->opening = model_now();
    view->opened = view->superseded = NEVER;
    view->next = model.views;
    model.views = view;
}

/* `owner` held the storage at some time after `start`. Starts that overlap show no order. */
static void supersede_others(const struct view *owner, moment start)
{
    for (struct view *view = model.views; view && !owner->split; view = view->next)
        if (view != owner && view->base == owner->base && view->opened < start &&
            (!view->split || view->ended))
            view->superseded = earlier_of(view->superseded, model_now());
}

void model_opened(struct view *view)
{
    view->opened = model_now();
    if (!view->read_only)
        supersede_others(view, view->opening);
}

void model_ended(struct view *view)
{
    view->ended = true;
}

/* What the killed process had kept for sending again is gone. */
void model_resuming(struct view *view)
{
    view->ended = view->retains = false;
    view->flushes_under_way = 0;
}

void model_resumed(struct view *view)
{
    for (struct fact *fact = view->facts; fact; fact = fact->earlier) {
        fact->failed |= fact->end == NEVER;
        fact->end = earlier_of(fact->end, model_now());
    }
}

void model_note_size(const struct view *view, uint64_t size)
{
    if (size > MAX_EXPORT)
        violation("the export has %" PRIu64 " bytes", size);
    if (size < model.size && model.grown_at < view->opening && !view->split)
        violation("the export has shrunk from %" PRIu64 " to %" PRIu64, model.size, size);
    if (size > model.size && !view->read_only && !view->split) {
        model.size = size;
        model.grown_at = model_now();
    }
}

void model_accept_loss(int64_t since, const struct view *newcomer)
{
    for (struct view *view = model.views; view; view = view->next) {
        view->split |= view != newcomer && !view->ended && view->superseded == NEVER;
        for (struct fact *fact = view->facts; fact; fact = fact->earlier)
            if (fact->durable >= since * MOMENTS_PER_MICROSECOND) {
                fact->durable = NEVER;
                fact->reported_lost = view == newcomer ? 0 : fact->reported_lost;
            }
    }
    if (model.grown_at >= since * MOMENTS_PER_MICROSECOND)
        model.size = 0;
}

void model_distrust(uint64_t offset)
{
    model.distrusted_until[offset / PAGE] = NEVER;
}

void model_trust_all(void)
{
    moment time = model_now();
    for (size_t page = 0; page < MAX_EXPORT / PAGE; page++)
        model.distrusted_until[page] = earlier_of(model.distrusted_until[page], time);
}

bool model_distrusts(uint64_t offset)
{
    return model.distrusted_until[offset / PAGE] == NEVER;
}

bool model_changed_since(uint64_t offset, int64_t since)
{
    size_t first = round_down(offset, PAGE) / CELL;
    for (size_t cell = first; cell < first + PAGE / CELL; cell++)
        for (const struct entry *entry = model.cells[cell]; entry; entry = entry->earlier)
            if (entry->fact->is_change && entry->fact->end >= since * MOMENTS_PER_MICROSECOND)
                return true;
    return false;
}

static struct fact *new_fact(struct view *view, moment start)
{
    struct fact *fact = world_alloc_dirty(sizeof *fact);
    *fact = (struct fact){view, start, NEVER, NEVER, NEVER, .earlier = view->facts};
    return view->facts = fact;
}

static void add_entry(size_t cell, const struct fact *fact, uint32_t value)
{
    if (!model.spare_count) {
        model.spare_count = 1024;
        model.spare_entries = world_alloc_dirty(model.spare_count * sizeof(struct entry));
    }
    struct entry *entry = &model.spare_entries[--model.spare_count];
    *entry = (struct entry){fact, value, model.cells[cell]};
    model.cells[cell] = entry;
    model.cells_used = cell < model.cells_used ? model.cells_used : cell + 1;
}

/* `cell` counts from the start of the export, so that a clone has its parent's bytes. */
static void encode(size_t cell, uint32_t value, uint64_t words[WORDS])
{
    for (uint64_t i = 0; i < WORDS; i++)
        words[i] = value ? (uint64_t)value << 32 | (cell * WORDS + i) : 0;
}

static uint32_t decode(size_t cell, const void *bytes)
{
    uint64_t first, expected[WORDS];
    memcpy(&first, bytes, sizeof first);
    encode(cell, (uint32_t)(first >> 32), expected);
    if (memcmp(bytes, expected, CELL) != 0)
        violation("wrong read: offset %zu holds bytes that nobody wrote there (%016" PRIx64 "...)",
                  cell * CELL, first);
    return (uint32_t)(first >> 32);
}

struct fact *model_change_begins(struct view *view, uint64_t offset, uint64_t length, void *bytes)
{
    struct fact *change = new_fact(view, model_now());
    offset += view->base;
    change->is_change = true;
    change->value = bytes ? ++model.writes : 0;
    TRACE("change #%u begins: %" PRIu64 "+%" PRIu64, change->value, offset, length);
    for (uint64_t done = 0; done < length; done += CELL) {
        uint64_t words[WORDS];
        encode((offset - view->base + done) / CELL, change->value, words);
        if (bytes)
            memcpy((char *)bytes + done, words, CELL);
        add_entry((offset + done) / CELL, change, change->value);
    }
    return change;
}

static void check_still_owner(const struct view *view, moment start, const char *what)
{
    if (start > view->superseded)
        violation("two writers: a %s is acknowledged, though a successor started at %.6f", what,
                  seconds(view->superseded));
}

void model_change_ends(struct fact *change, bool fua, bool succeeded)
{
    change->end = model_now();
    change->failed = !succeeded;
    if (!succeeded || (change->view->write_back && !fua))
        return;
    check_still_owner(change->view, change->start, "change");
    supersede_others(change->view, change->start);
    if (fua && !change->view->split)
        change->durable = change->end;
}

moment model_flush_begins(struct view *view)
{
    view->flushes_under_way++;
    return model_now();
}

/* A loss that was reported only to other connections is no excuse for this one. */
void model_flush_ends(struct view *view, unsigned connection, moment start, bool succeeded)
{
    moment end = model_now();
    if (succeeded && !view->read_only)
        check_still_owner(view, start, "flush");
    for (struct fact *fact = view->facts; fact && !view->read_only; fact = fact->earlier) {
        if (!succeeded && !view->retains)
            fact->reported_lost = earlier_of(fact->reported_lost, start);
        if (succeeded && fact->end < start && !view->split && fact->durable == NEVER &&
            (view->retains || fact->start > view->flush_failed[connection]))
            fact->durable = end;
    }
    if (!succeeded)
        view->flush_failed[connection] = end;
    view->flushes_under_way--;
    wake_all(self->process, view);
}

void model_stopped_cleanly(struct view *view, moment start)
{
    for (struct fact *fact = view->facts; fact && !view->split; fact = fact->earlier)
        if (fact->is_change && fact->end < earlier_of(start, view->superseded) &&
            fact->reported_lost == NEVER)
            fact->durable = earlier_of(fact->durable, model_now());
}

struct read {
    const struct view *view;
    moment start, end;
};

static bool binds(const struct fact *fact, const struct read *read)
{
    const struct view *view = read->view, *maker = fact->view;
    if (fact->failed || fact->end > read->start)
        return false;
    if (maker == view && fact->reported_lost > read->end)
        return true;
    if (view->read_only || view->split)
        return fact->durable < view->opening;
    return fact->durable < read->start ||
           (maker != view && fact->is_change && !maker->split && fact->start > view->superseded &&
            fact->end < maker->superseded && maker->opened > view->opened);
}

/* When the change last could have taken effect, or -1 if the read cannot see it. */
static moment effect_of(const struct fact *change, const struct read *read)
{
    if (!change->is_change || change->start > read->end)
        return -1;
    if (change->view == read->view)
        return change->end;
    return change->start > change->view->superseded
               ? -1
               : earlier_of(change->end, change->view->superseded);
}

/* Returns whether the sighting would tell later reads anything new. */
static bool check_cell(size_t cell, uint32_t value, const struct read *read)
{
    const struct entry *overruling = NULL;
    moment written = value ? -1 : 0, in_doubt = -1, overwritten = 0;
    for (const struct entry *entry = model.cells[cell]; entry; entry = entry->earlier) {
        const struct fact *fact = entry->fact;
        moment effect = effect_of(fact, read);
        if (entry->value == value && effect > written)
            written = effect;
        if (fact->view == read->view && (fact->failed || effect > read->start) && effect > in_doubt)
            in_doubt = effect;
        if (!binds(fact, read))
            continue;
        if (fact->is_change && fact->start > overwritten)
            overwritten = fact->start;
        if (entry->value != value && (!overruling || fact->start > overruling->fact->start))
            overruling = entry;
    }
    if (written < 0)
        violation("wrong read: offset %zu shows #%u, which it cannot hold at this point",
                  cell * CELL, value);
    if (overruling && overruling->fact->start > written)
        violation("%s: offset %zu shows #%u, though #%u was %s at %.6f",
                  overruling->fact->durable < read->start ? "flushed data is lost" : "stale read",
                  cell * CELL, value, overruling->value,
                  overruling->fact->is_change ? "written" : "read", seconds(overruling->fact->end));
    const struct entry *newest = model.cells[cell];
    return newest && in_doubt < overwritten &&
           !(newest->fact->view == read->view && newest->value == value &&
             binds(newest->fact, read));
}

void model_check_read(struct view *view, moment start, uint64_t offset, uint64_t length,
                      const void *bytes)
{
    struct read read = {view, start, model_now()};
    offset += view->base;
    /* A flush that is about to report a loss excuses this read already. */
    while (!view->retains && view->flushes_under_way)
        wait_for(view, NEVER);
    struct fact *sighting = NULL;
    for (uint64_t done = 0; done < length; done += CELL) {
        size_t cell = (offset + done) / CELL;
        if (start < model.distrusted_until[cell * CELL / PAGE])
            continue;
        uint32_t value = bytes ? decode(cell - view->base / CELL, (const char *)bytes + done) : 0;
        scheduler_digest(value);
        if (!check_cell(cell, value, &read) || !bytes || view->read_only || !view->flushes_at_start)
            continue;
        if (!sighting) {
            sighting = new_fact(view, start);
            sighting->end = read.end;
            for (unsigned i = 0; i < MAX_CONNECTIONS && !view->retains; i++)
                if (view->flush_failed[i] > start)
                    sighting->reported_lost = start;
        }
        add_entry(cell, sighting, value);
    }
}

void model_check_past(const struct view *view, moment start, moment end, uint64_t offset,
                      uint64_t length, const void *bytes)
{
    for (uint64_t done = 0; done < length; done += CELL) {
        size_t cell = (offset + done) / CELL;
        if (start > model.distrusted_until[cell * CELL / PAGE])
            check_cell(cell, bytes ? decode(cell, (const char *)bytes + done) : 0,
                       &(struct read){view, start, end});
    }
}

static uint32_t value_in(const void *image, size_t cell)
{
    return decode(cell, (const char *)image + cell * CELL);
}

/* Makes the image's values durable facts. */
static void add_image(struct view *view, struct fact *fact, const void *image, uint64_t size)
{
    fact->end = fact->durable = model_now();
    for (size_t cell = 0; cell < size / CELL; cell++)
        if (!fact->is_change || value_in(image, cell))
            add_entry(view->base / CELL + cell, fact, value_in(image, cell));
}

static struct view *new_bystander(uint64_t base)
{
    struct view *view = world_alloc(sizeof *view);
    view->base = base;
    view->opened = view->superseded = NEVER;
    return view;
}

void model_inherit(uint64_t base, const void *image, uint64_t size)
{
    struct view *view = new_bystander(base);
    struct fact *fact = new_fact(view, model_now());
    fact->is_change = true;
    add_image(view, fact, image, size);
}

void model_check_image(uint64_t base, const struct view *taker, moment start, moment end,
                       const void *image, uint64_t size)
{
    struct view *bystander = new_bystander(base);
    struct read read = {taker ? taker : bystander, start, end};
    /* The moment comes after the start of every write that it shows. */
    for (size_t cell = 0; cell < size / CELL; cell++) {
        uint32_t value = value_in(image, cell);
        scheduler_digest(value);
        for (const struct entry *entry = model.cells[base / CELL + cell]; value && entry;
             entry = entry->earlier)
            if (entry->value == value && entry->fact->is_change && entry->fact->start > read.start)
                read.start = entry->fact->start;
    }
    for (size_t cell = 0; cell < size / CELL; cell++)
        check_cell(base / CELL + cell, value_in(image, cell), &read);
    add_image(bystander, new_fact(bystander, start), image, size);
}
