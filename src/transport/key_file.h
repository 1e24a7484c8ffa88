/* The contents of a key file. Internal to transport/psk. */
#ifndef JBOD_TRANSPORT_KEY_FILE_H
#define JBOD_TRANSPORT_KEY_FILE_H

#include "transport/psk.h"

enum { MAX_KEYS = 256 };

struct key_file {
    size_t count;
    size_t lines[MAX_KEYS];
    struct psk_key keys[MAX_KEYS];
};

int key_file_parse(const char *text, size_t size, struct key_file **file, struct error *err);
int key_file_load(const char *path, struct key_file **file, struct error *err);
/* Wipes the keys. */
void key_file_free(struct key_file *file);
/* The first key of that user, which is the only one that counts; or NULL. */
const struct psk_key *key_file_find(const struct key_file *file, const char *user);
/* Fails if a key is only the start of the one that its user has in `before`, as when the file is
 * read while it is being written. */
int key_file_check_whole(const struct key_file *file, const struct key_file *before,
                         struct error *err);

#endif
