#include "remote/backlog.h"

#include "util/numbers.h"

#include <stdlib.h>
#include <string.h>

struct entry {
    struct list node;
    uint64_t number, size;
    struct block_request change;
    uint8_t bytes[];
};

void backlog_init(struct backlog *backlog, uint64_t budget)
{
    *backlog = (struct backlog){.budget = budget};
    list_init(&backlog->entries);
}

static void drop_through(struct backlog *backlog, uint64_t number)
{
    for (struct list *node = backlog->entries.next, *next; node != &backlog->entries; node = next) {
        struct entry *entry = CONTAINER_OF(node, struct entry, node);
        if (entry->number > number)
            break;
        next = node->next;
        backlog->used -= entry->size;
        list_remove(node);
        free(entry);
    }
}

void backlog_add(struct backlog *backlog, const struct block_request *change)
{
    bool empty = backlog->newest == backlog->flushed;
    backlog->start = min_u64(empty ? UINT64_MAX : backlog->start, change->offset);
    backlog->end = max_u64(empty ? 0 : backlog->end, change->offset + change->length);
    backlog->newest++;
    uint64_t payload = change->op == BLOCK_WRITE ? change->length : 0;
    uint64_t size = sizeof(struct entry) + payload;
    struct entry *entry =
        backlog->overflowed || backlog->used + size > backlog->budget ? NULL : malloc(size);
    if (!entry) {
        drop_through(backlog, backlog->newest);
        backlog->forgotten = backlog->newest;
        backlog->overflowed = true;
        return;
    }
    *entry = (struct entry){.number = backlog->newest, .size = size, .change = *change};
    entry->change.data = payload ? memcpy(entry->bytes, change->data, payload) : NULL;
    entry->change.meanwhile = NULL;
    backlog->used += size;
    list_append(&backlog->entries, &entry->node);
}

uint64_t backlog_mark(struct backlog *backlog)
{
    backlog->overflowed = false;
    return backlog->newest;
}

void backlog_flushed(struct backlog *backlog, uint64_t mark)
{
    backlog->flushed = max_u64(backlog->flushed, mark);
    drop_through(backlog, mark);
}

bool backlog_overlaps(const struct backlog *backlog, uint64_t offset, uint64_t length)
{
    if (offset >= backlog->end || offset + length <= backlog->start)
        return false;
    LIST_EACH (node, &backlog->entries) {
        const struct block_request *change = &CONTAINER_OF(node, struct entry, node)->change;
        if (offset < change->offset + change->length && change->offset < offset + length)
            return true;
    }
    return false;
}

bool backlog_is_complete(const struct backlog *backlog)
{
    return backlog->forgotten <= backlog->flushed;
}

int backlog_replay(const struct backlog *backlog, struct block *block, struct error *err)
{
    LIST_EACH (node, &backlog->entries)
        if (block_submit(block, &CONTAINER_OF(node, struct entry, node)->change, err))
            return err->code;
    return 0;
}
