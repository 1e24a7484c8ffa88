/* A server's disks, end to end: in RAM, in a directory, or on given files, devices and NBD URIs.
 *
 *     block = [ header -> its sums ] + [ row of disks -> their sums ]
 */
#ifndef JBOD_STORE_STORE_H
#define JBOD_STORE_STORE_H

#include "integrity/integrity.h"
#include "store/description.h"
#include "store/history.h"
#include "store/note.h"
#include "store/presence.h"
#include "store/watch.h"
#include "util/file.h"
#include "util/workers.h"

/* Zero or NULL leaves a field unstated. With nothing stated, the store is classic and in RAM. */
struct store_options {
    const char *dir;
    uint64_t disks, disk_size;
    uint64_t total_size; /* In place of `disks` and `disk_size`. */
    const char *const *paths;
    size_t path_count;
    const char *state_path; /* Where `paths` keep their history. */
    bool read_only;
    bool no_checksums, forget_checksums;
    bool grow;          /* A larger geometry, or more `paths`, extends the store. */
    bool stretch;       /* With `grow`, a larger `disk_size` lengthens a directory's only disk. */
    bool redescribe;    /* A description that is missing or damaged is written again. */
    struct id identity; /* For a directory that is created. */
    /* Optional: gives a block that is to be served in place of the store's own, or NULL. The store
     * closes it. */
    int (*cover)(void *context, struct block *own, struct block **cover, struct error *err);
    void *cover_context;
    log_sink log;
};

/* Some bytes, the file of their sums if they have one, and the layer that joins the two. */
struct store_part {
    struct block *data, *table, *layer;
    struct file_path table_path;
};

struct store {
    struct block *_Atomic block;
    size_t disk_count;
    _Atomic uint64_t disk_size; /* 0 unless the block is just that many equal disks. */
    bool durable, read_only;
    bool is_new;               /* This start created its directory's disks. */
    bool description_was_lost; /* This start wrote it again. */
    struct id identity;        /* Read it with store_identity. */
    struct id host_boot;       /* See struct ext_info. */
    struct history history;

    /* The rest is for this folder. */
    struct block *disks[EXT_MAX_DISKS];
    struct integrity_disk facts[EXT_MAX_DISKS], header_facts; /* The store owns their names. */
    struct description description;
    bool has_grown, is_redescribed; /* At this start, which must store the description. */
    /* Each is empty if there is no such thing. */
    struct file_path dir_path, state_path, description_path, header_path, note_path;
    struct store_part body, header;
    struct block *cover;
    struct block *joined;   /* Of those two. A dropped header stays open, for reads under way. */
    bool header_is_dropped; /* Durably, so its files may go. */
    /* Held, I/O and all, to look at the files or to change which there are. Guards `note` too. */
    pthread_mutex_t files_lock;
    struct note note; /* Used only if there is no `note_path`. */
    struct presence presence;
    struct watch watch;
    struct workers *workers;
    log_sink log;
    int dir_fd; /* Holds the directory's lock. */
};

/* A refusal changes nothing. */
int store_open(const struct store_options *options, struct store **store, struct error *err);
/* Ends the threads of an idle store, which makes it safe to carry across fork. */
void store_rest(struct store *store);
/* Undoes that. One thread at a time may call either. */
int store_wake(struct store *store, struct error *err);
void store_close(struct store *store);

/* A disk whose connection has ended fails with ENOTCONN, and may have lost unflushed changes. To
 * clients that must look like a loss of power, so end their sessions before reviving it. One thread
 * at a time may try. */
bool store_is_down(const struct store *store);
int store_revive(struct store *store, struct error *err);

struct id store_identity(struct store *store);
/* Whether it is still reading what a crash left unverified. */
bool store_is_examining(const struct store *store);
bool store_is_classic(const struct store *store);
/* Fails with ESTALE if a file was not in place about a second ago; see presence.h. No request may
 * be served then. Never waits for I/O. */
int store_check_files(struct store *store, struct error *err);
/* As measured about a second ago. Never waits for I/O. */
struct jbod_space store_space(struct store *store);
/* See note.h. The note reads as zeros once the store has another identity. */
int store_read_note(struct store *store, uint8_t bytes[EXT_NOTE_SIZE], struct error *err);
int store_write_note(struct store *store, const uint8_t bytes[EXT_NOTE_SIZE], struct error *err);
/* Makes a change on behalf of `writer`, or fails with EROFS. */
int store_change(struct store *store, const struct id *writer, const struct block_request *request,
                 struct error *err);
/* Puts `size` bytes, whole sum blocks, before the JBOD's own: once, atomically and durably. That
 * gives the store a new block and identity. No change may be in progress, but reads may. */
int store_prepend(struct store *store, const void *header, size_t size, struct error *err);
/* Undoes that, on the same terms. Fails with ENOTSUP if there is no header. */
int store_strip(struct store *store, struct error *err);

#endif
