#include "label/promise.h"

#include "label/label.h"
#include "util/seal.h"

static const char MAGIC[] = "JBODTERM";
enum { MAGIC_SIZE = 8, RECORD_SIZE = MAGIC_SIZE + 8 + SEAL_SIZE };

static uint64_t slot_offset(unsigned slot)
{
    return HEADER_SIZE + (uint64_t)slot * HEADER_PAGE;
}

static int write_durably(struct block *disk, uint64_t offset, void *bytes, size_t size,
                         struct error *err)
{
    struct block_request request = {
        .op = BLOCK_WRITE, .fua = true, .offset = offset, .length = size, .data = bytes};
    return block_submit(disk, &request, err);
}

int promise_format(struct block *disk, struct error *err)
{
    uint8_t zeros[2 * HEADER_PAGE] = {0};
    return write_durably(disk, slot_offset(0), zeros, sizeof zeros, err);
}

int promise_read(struct block *disk, struct promise *promise, struct error *err)
{
    *promise = (struct promise){0};
    for (unsigned slot = 0; slot < 2; slot++) {
        uint8_t record[RECORD_SIZE];
        const uint8_t *at = record;
        int rc = block_do(disk, BLOCK_READ, slot_offset(slot), sizeof record, record, err);
        if (rc && !block_is_unreadable(rc))
            return rc;
        if (rc || !get_magic(&at, MAGIC_SIZE, MAGIC) || !is_sealed(record, sizeof record))
            continue;
        uint64_t term = get_number(&at, 8);
        if (term > promise->term && term < INT64_MAX - 1)
            *promise = (struct promise){term, !slot};
    }
    return 0;
}

int promise_raise(struct block *disk, struct promise *promise, uint64_t term, struct error *err)
{
    assert(term > promise->term);
    uint8_t page[HEADER_PAGE] = {0}, *at = page;
    put_bytes(&at, MAGIC_SIZE, MAGIC);
    put_number(&at, 8, term);
    seal(page, RECORD_SIZE);
    int rc = write_durably(disk, slot_offset(promise->free_slot), page, sizeof page, err);
    if (!rc)
        *promise = (struct promise){term, !promise->free_slot};
    return rc;
}
