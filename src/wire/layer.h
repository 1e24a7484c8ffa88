/* The extension's LAYER command, by which clients work on a pool server's snapshots. Its payload is
 * a fixed start and then a body. docs/protocol.md is the specification. */
#ifndef JBOD_WIRE_LAYER_H
#define JBOD_WIRE_LAYER_H

#include "wire/manifest.h"

enum {
    LAYER_START_SIZE = 4 + 3 * ID_SIZE + 2 * 8,
    RUN_SIZE = 17,
    MAX_RUNS = 8192,    /* In one list of changes. */
    BATCH_BLOCKS = 248, /* So many fit in one message, with their runs and sums. */
    BATCH_RUNS = 1024,
    ANCHOR_SIZE = 2 * ID_SIZE + 1,
    MAX_ANCHORS = 16384,
    STATE_START_SIZE = 3 * ID_SIZE + 8 + 1,
};

enum layer_op {
    /* These need the right to read. */
    LAYER_STATE = 1,
    LAYER_MANIFEST,
    LAYER_USAGE,
    LAYER_PIN,
    LAYER_READERS,
    LAYER_CHANGES,
    LAYER_FETCH,
    /* These need the claim. */
    LAYER_PROPOSE = 32,
    LAYER_SETTLE,
    LAYER_PREPARE,
    LAYER_CUT,
    LAYER_REBASE,
    LAYER_BEGIN,
    LAYER_PUT,
    LAYER_COMMIT,
    LAYER_MEND,
};

enum {
    LAYER_OF_HEAD =
        1, /* The subject is the volume's head, as of its last flush, and not `layer`. */
    LAYER_OF_DRAFT = 2,   /* The subject is the snapshot that the volume is receiving. */
    LAYER_COARSE = 4,     /* CHANGES may list much more than has changed, and so be quick. */
    LAYER_WITH_DATA = 8,  /* FETCH gives the bytes after the sums. */
    LAYER_VERIFY = 16,    /* FETCH reads each block, even if it gives only sums. */
    LAYER_FORCE = 32,     /* PROPOSE does not care who reads; SETTLE gives up any draft. */
    LAYER_ON_HEAD = 64,   /* BEGIN starts from the head's bytes, and not from those of `other`. */
    LAYER_SHARED = 128,   /* COMMIT keeps the layer a while for other volumes that will need it. */
    LAYER_TOP_ONLY = 256, /* CHANGES leaves out what only the layers beneath the subject hold. */
};

struct layer_request {
    unsigned op, flags;
    struct id volume, layer, other;
    uint64_t offset, end;
};

/* A range of whole blocks, by the volume's offsets. */
struct run {
    uint64_t offset, length;
    bool is_zero;
};

/* An anchor is a layer that a server keeps under its id: a snapshot, or a deleted one that several
 * layers still descend from. */
struct anchor {
    struct id id, parent; /* The parent is the nearest anchor beneath it, or none. */
    bool is_shared;       /* Other volumes' layers may descend from it. */
};

/* The reply to STATE, which the anchors follow, parents first. */
struct copy_layers {
    struct id settled, proposed; /* The digests of its manifests, or none. */
    struct id base;              /* The nearest anchor beneath the head, or none. */
    uint64_t rollback;           /* As in the manifest that the head was made for. */
    bool is_broken;              /* A layer beneath the head is missing. */
    size_t count;
    struct anchor *anchors;
};

/* The reply to BEGIN. */
enum beginning { BEGAN_AFRESH, BEGAN_EARLIER, HAS_IT_ALREADY };

void layer_request_encode(const struct layer_request *request, uint8_t out[LAYER_START_SIZE]);
int layer_request_decode(const uint8_t *in, size_t size, struct layer_request *request,
                         struct error *err);

/* A count, and then the runs. Both move the cursor past them. */
void runs_encode(const struct run *runs, size_t count, uint8_t **cursor);
/* Fails unless the runs are in order, apart, of whole blocks, and at most `most`. */
int runs_decode(const uint8_t **cursor, const uint8_t *end, size_t most, struct run *runs,
                size_t *count, struct error *err);
/* The blocks of those that are not zero. */
uint64_t runs_count_blocks(const struct run *runs, size_t count);
/* Appends a run, or lengthens the last. Returns false if that would make more than `most`. */
bool runs_append(struct run *runs, size_t *count, size_t most, struct run run);

/* Returns the size. `out` has room for MAX_ANCHORS. */
size_t copy_layers_encode(const struct copy_layers *layers, uint8_t *out);
/* The caller frees `layers->anchors`. */
int copy_layers_decode(const uint8_t *in, size_t size, struct copy_layers *layers,
                       struct error *err);
const struct anchor *copy_layers_find(const struct copy_layers *layers, const struct id *id);

#endif
