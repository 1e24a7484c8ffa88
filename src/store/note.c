#include "store/note.h"

#include "util/numbers.h"
#include "util/seal.h"

#include <stdlib.h>

enum { MAGIC_SIZE = 8, VERSION_SIZE = 4, NOTE_VERSION = 1 };
static const char MAGIC[] = "JBODNOTE";

void note_encode(const struct note *note, uint8_t bytes[NOTE_FILE_SIZE])
{
    uint8_t *at = bytes;
    put_bytes(&at, MAGIC_SIZE, MAGIC);
    put_number(&at, VERSION_SIZE, NOTE_VERSION);
    put_bytes(&at, ID_SIZE, &note->identity);
    put_bytes(&at, EXT_NOTE_SIZE, note->bytes);
    seal(bytes, NOTE_FILE_SIZE);
}

int note_decode(const uint8_t *bytes, size_t size, struct note *note, struct error *err)
{
    const uint8_t *at = bytes;
    *note = (struct note){0};
    if (size < MAGIC_SIZE + VERSION_SIZE || !get_magic(&at, MAGIC_SIZE, MAGIC))
        return 0;
    unsigned version = (unsigned)get_number(&at, VERSION_SIZE);
    if (version != NOTE_VERSION)
        return FAIL(err, ENOTSUP, "format version %u is unknown to this release", version);
    if (size == NOTE_FILE_SIZE && is_sealed(bytes, size)) {
        get_bytes(&at, ID_SIZE, &note->identity);
        get_bytes(&at, EXT_NOTE_SIZE, note->bytes);
    }
    return 0;
}

int note_load(const char *path, struct note *note, struct error *err)
{
    char *bytes;
    size_t size;
    *note = (struct note){0};
    int rc = file_load(path, MIB, &bytes, &size, err);
    if (rc)
        return rc == ENOENT || rc == EIO ? 0 : rc;
    rc = note_decode((const uint8_t *)bytes, size, note, err);
    free(bytes);
    return rc ? FAIL_WITHIN(err, "%s", path) : 0;
}

int note_save(const char *path, const struct note *note, struct error *err)
{
    struct note old;
    if (note_load(path, &old, err))
        return err->code;
    uint8_t bytes[NOTE_FILE_SIZE];
    note_encode(note, bytes);
    return file_publish(path, bytes, sizeof bytes, err);
}
