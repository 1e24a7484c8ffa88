/* A few bytes that a JBOD keeps for its clients. A raw JBOD has no label, so this is where its
 * client remembers things across restarts. See jbod.note in docs/formats.md. */
#ifndef JBOD_STORE_NOTE_H
#define JBOD_STORE_NOTE_H

#include "util/file.h"
#include "wire/extension.h"

enum { NOTE_FILE_SIZE = 8 + 4 + ID_SIZE + EXT_NOTE_SIZE + 8 };

struct note {
    struct id identity; /* Of the JBOD when the note was written. */
    uint8_t bytes[EXT_NOTE_SIZE];
};

void note_encode(const struct note *note, uint8_t bytes[NOTE_FILE_SIZE]);
/* A damaged record yields zeros. Only an unknown version fails. */
int note_decode(const uint8_t *bytes, size_t size, struct note *note, struct error *err);
/* An absent or unreadable file yields zeros too. */
int note_load(const char *path, struct note *note, struct error *err);
/* Durably replaces the file, unless that has an unknown version. */
int note_save(const char *path, const struct note *note, struct error *err);

#endif
