/* A server's disks, end to end: in RAM, in a directory, or on given files, devices and NBD URIs. */
#ifndef JBOD_STORE_STORE_H
#define JBOD_STORE_STORE_H

#include "block/block.h"
#include "store/history.h"
#include "util/log.h"
#include "util/workers.h"
#include "wire/extension.h"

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
    bool grow; /* A larger geometry, or more `paths`, extends the store. */
    log_sink log;
};

struct store {
    struct block *block;
    struct block *disks[EXT_MAX_DISKS];
    size_t disk_count;
    uint64_t disk_size; /* 0 if they differ. */
    bool durable, read_only;
    bool is_new; /* This start created its directory's disks. */
    struct id identity;
    struct id host_boot; /* See struct ext_info. */
    struct history history;
    struct workers *pool;
    int dir_fd; /* Holds the directory's lock. */
};

/* A refusal changes nothing. */
int store_open(const struct store_options *options, struct store **store, struct error *err);
/* Ends the threads of an idle store, which makes it safe to carry across fork. */
void store_rest(struct store *store);
void store_close(struct store *store);

bool store_is_classic(const struct store *store);
/* Makes a change on behalf of `writer`, or fails with EROFS. */
int store_change(struct store *store, const struct id *writer, const struct block_request *request,
                 struct error *err);

#endif
