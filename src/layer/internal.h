/* Internal to src/layer.
 *
 * A layer's directory is named by its serial, which is this server's own. A snapshot's id is in its
 * record, and is taken out before the layer stops reading as that snapshot:
 *
 *     head --cut--> frozen --no name, one child--> spent --emptied--> gone
 *     draft --commit--^  '--no name, no child--------------------------^
 *
 * Nobody reads a spent layer except through its one child, the heir. So dissolve.c may free the
 * blocks that the heir hides, and move the rest between the two. Three rules keep reads right:
 *
 *  1. A block's data and sum are durable before its bit in the map is written.
 *  2. A block leaves a layer only when another that the same reads consult has it durably, and the
 *     reads that began before have ended.
 *  3. Blocks move with their stored sums, so damage stays damage.
 *
 * Locks are taken in this order: `shaping`, `watching`, a view's gate, a layer's `opening`, `lock`.
 */
#ifndef JBOD_LAYER_INTERNAL_H
#define JBOD_LAYER_INTERNAL_H

#include "layer/content.h"
#include "layer/layers.h"
#include "layer/map.h"
#include "util/list.h"
#include "util/thread.h"
#include "wire/extension.h"

/* What jbod.layer holds. */
struct layer_record {
    struct id serial, parent;
    struct id snapshot; /* None once it is spent. A head's means nothing until it is frozen. */
    struct id receiver; /* If it is a draft: its volume. */
    uint64_t salt;      /* Of its sums. */
    uint64_t rollback;  /* Of a head; see struct manifest. */
    bool has_map;       /* A first head has none, and holds every block. */
    bool is_shared;     /* It was received for a clone, whose siblings may follow. */
};

enum {
    /* A clone's rebuild brings its parent's layers. The parent and the other clones follow one by
     * one, and would not share them if they had been pruned meanwhile. */
    SHARED_PATIENCE_MS = 24 * 3600 * 1000,
};

struct layer {
    struct list node;
    struct layer_record record; /* Changed under `shaping` and `lock`, as are the next two. */
    struct layer *parent;
    struct tenant *head_of;
    /* That volume is in the middle of an edit, and needs it as it is until it settles. */
    const struct tenant *awaited_by;
    atomic_bool
        is_broken; /* Its files are missing or damaged, so none of its blocks can be read. */
    bool is_gone;  /* A head that has been discarded. It has no directory. */
    _Atomic uint64_t room;
    _Atomic uint64_t flushes; /* Of a head: counts those that gave it new blocks. */

    /* Counted by graph_recount. */
    bool is_named, is_needed, is_kept_back;
    unsigned children, names;
    struct layer *heir; /* One of the children. */
    uint64_t mark;

    unsigned pins;  /* The views that it is the top of. */
    unsigned users; /* These keep the files open. */
    bool has_open_files;
    int64_t used_at;
    _Atomic int64_t arrived_at;
    pthread_mutex_t opening; /* Held to set the next three. */
    bool is_mapless;
    struct content *content;
    struct map *map;

    pthread_mutex_t editing; /* Held to change a draft's map. */
    _Atomic uint64_t unsynced;
    bool is_resumed; /* What it reads since it was opened is what the disk has, or will have. */
    bool is_abandoned;
    bool awaits_beginning; /* A draft from before a restart, which may have lost blocks. */
    atomic_bool has_damaged_map;

    struct id usage_key; /* What `usage` depends on. Under `lock`. */
    uint64_t usage;

    bool was_in_common; /* These two are for layers_drop_volume. */
    int64_t kept_whole_until;

    /* The rest is for dissolve.c. */
    bool was_stray; /* Nothing needed it when the server started. */
    bool is_record_stale;
    bool is_pruned, is_pruning; /* A first pass has ended; some pass has not. */
    bool is_merging, moves_down;
    uint64_t cursor, pruned_flushes;
    int64_t retry_at;
};

struct stored_manifest {
    struct id digest;
    size_t size, count;
    uint8_t *bytes; /* These follow `ids`, in the same allocation. */
    struct id ids[];
};

/* A volume that has had a snapshot on this server. */
struct tenant {
    struct list node;
    struct id volume;
    struct layer *head, *draft;
    struct stored_manifest *settled, *proposed;
    bool has_lost_manifests;
    atomic_bool is_unsynced; /* A crash could still bring its old head back. */
    /* A directory in layers/ has an empty head with this record, for a cut that makes `readied`. */
    struct id readied;
    struct layer_record next;
};

enum { OWNER_SLOTS = 4096, MAX_DEPTH = 0x7fff };

struct layer_view {
    struct list node; /* Under `watching`. */
    struct layers *layers;
    struct id volume;
    struct layer *top;
    bool skips_top; /* A chain reads its head through the store. */

    char reader[EXT_NAME_SIZE]; /* Under `watching`, as are the next two. */
    bool is_readers;
    _Atomic int64_t heard_at;

    pthread_mutex_t gate; /* Guards the next four, and the contents of `owners`. */
    pthread_cond_t changed;
    unsigned visitors, misses;
    bool is_closed;
    struct owners **owners; /* OWNER_SLOTS of them, or NULL if it is too short-lived to cache. */
    size_t depth;           /* These two change only while the gate is closed. */
    struct layer **path;    /* From the top down. */
};

struct layers {
    struct layers_options options;
    struct routine dissolver;
    int64_t rest_until; /* The dissolver's own. */
    atomic_size_t cached_owners;
    _Atomic uint64_t room;
    pthread_mutex_t shaping; /* Held, I/O and all, to change records, manifests or frozen blocks. */
    bool is_halted;          /* A removal may not be durable, so nothing more is freed. */
    pthread_mutex_t watching;
    struct list views;

    pthread_mutex_t lock; /* Guards the rest, and is never held during I/O. */
    struct list all, tenants;
    struct layer **by_snapshot; /* The frozen layers that have an id, in its order. */
    size_t count, capacity, snapshot_count;
    bool is_counted, has_broken, has_trouble;
    uint64_t mark;
};

/* NULL ends the list. */
static inline struct layer *layer_after(const struct layers *layers, const struct list *node)
{
    return node->next == &layers->all ? NULL : CONTAINER_OF(node->next, struct layer, node);
}

#define EACH_LAYER(one, layers)                                                                    \
    for (struct layer * (one) = layer_after(layers, &(layers)->all); (one);                        \
         (one) = layer_after(layers, &(one)->node))

static inline bool layer_is_draft(const struct layer *layer)
{
    return !id_is_none(&layer->record.receiver);
}

static inline bool layer_is_frozen(const struct layer *layer)
{
    return !layer->head_of && !layer->is_gone && !layer_is_draft(layer);
}

/* Whether it keeps its bytes and its id for relatives that are still to be rebuilt. */
static inline bool layer_awaits_relatives(const struct layer *layer)
{
    return layer->record.is_shared || now_ms() < layer->kept_whole_until;
}

static inline bool layer_is_spent(const struct layer *layer)
{
    return layer_is_frozen(layer) && !layer->is_broken && id_is_none(&layer->record.snapshot);
}

/* Each file calls only those above it in this list. */

/* records.c: the small files. None of these takes a lock. */

struct file_path layers_path(const struct layers *layers, const char *folder, const struct id *id);
struct file_path layer_dir(const struct layers *layers, const struct layer *layer);
uint64_t record_map_salt(const struct layer_record *record);
/* ENOENT: there is none. EBADMSG: it is damaged. ENOTSUP: its version is unknown. */
int layer_record_load(const char *dir, struct layer_record *record, struct error *err);
int layer_record_save(const struct layers *layers, const char *dir,
                      const struct layer_record *record, struct error *err);
int stored_manifest_new(const uint8_t *bytes, size_t size, struct stored_manifest **manifest,
                        struct error *err);
bool stored_manifest_names(const struct stored_manifest *manifest, const struct id *snapshot);
/* These fail as a record does. */
int manifests_load(const struct layers *layers, struct tenant *tenant, struct error *err);
int manifests_save(const struct layers *layers, const struct id *volume,
                   const struct stored_manifest *settled, const struct stored_manifest *proposed,
                   struct error *err);

/* graph.c. The caller holds `lock`. */

/* These give NULL without memory. */
struct layer *graph_add(struct layers *layers, const struct layer_record *record);
struct tenant *graph_add_tenant(struct layers *layers, const struct id *volume);
void graph_remove(struct layers *layers, struct layer *layer);
void graph_abandon_draft(struct layers *layers, struct tenant *tenant);
void graph_stop_awaiting(struct layers *layers, const struct tenant *tenant);
void graph_remove_tenant(struct layers *layers, struct tenant *tenant);
struct tenant *graph_tenant(struct layers *layers, const struct id *volume);
/* Call it after any change of names, parents or pins. */
void graph_changed(struct layers *layers);
void graph_recount(struct layers *layers);
bool graph_is_whole(const struct layers *layers, const struct layer *layer);
/* Gives the whole layer that reads as the snapshot, or NULL. */
struct layer *graph_snapshot(struct layers *layers, const struct id *snapshot);
/* Calls `visit` once for each layer that the tenant needs, apart from its draft. */
void graph_visit(struct layers *layers, struct tenant *tenant,
                 void (*visit)(void *context, struct layer *layer), void *context);
bool tenant_names(const struct tenant *tenant, const struct id *snapshot);

/* layer.c. The caller holds no `lock`. */

/* Opens the files of a layer that the caller has counted in `users`. One that turns out to be
 * broken is no failure. */
int layer_open(struct layers *layers, struct layer *layer, struct error *err);
/* Counts the caller in, and opens it. Nothing may free the layer meanwhile. */
int layer_use(struct layers *layers, struct layer *layer, struct error *err);
void layer_unuse(struct layers *layers, struct layer *layer);
void layer_unpin(struct layers *layers, struct layer *layer);
void layer_close_if_unused(struct layers *layers, struct layer *layer);
void layer_measure(struct layers *layers, struct layer *layer);
/* Stores a new record, and then takes it. The caller holds `shaping`. */
int layer_rewrite(struct layers *layers, struct layer *layer, const struct layer_record *record,
                  struct error *err);
/* The blocks that it holds; all, if it has no map. Returns false if that is unknown. */
bool layer_holds(struct layer *layer, uint64_t stretch, struct bits *bits);
/* The first stretch from `stretch` on in which it may matter, or NO_STRETCH. */
uint64_t layer_next(struct layer *layer, uint64_t stretch);

/* lookup.c. The caller has entered the view, except for the first two. */

void view_enter(struct layer_view *view);
void view_leave(struct layer_view *view);
/* The layer that supplies the block, or NULL for zeros. `*is_known` is false if its map is damaged.
 */
struct layer *view_owner(struct layer_view *view, uint64_t block, bool *is_known);
int view_read(struct layer_view *view, uint64_t first, size_t count, uint8_t *data,
              struct block_sum *sums, struct error *err);
/* Removes from `blocks` those that are known to be zeros. */
void view_keep_filled(struct layer_view *view, uint64_t stretch, struct bits *blocks);
/* As layer_next, for the first `depth` layers. */
uint64_t view_next(struct layer_view *view, size_t depth, uint64_t stretch);
/* For a view that nobody has entered. */
void view_forget_owners(struct layer_view *view, uint64_t first_stretch, uint64_t last_stretch);

/* view.c */

/* `top` has been pinned by the caller, and the view takes that pin over, even if it fails. */
int layer_view_open(struct layers *layers, const struct id *volume, struct layer *top,
                    bool skips_top, struct layer_view **view, struct error *err);
/* For rule 2: waits for the reads of `layer` that are under way, and makes later ones look at its
 * map again. With `is_leaving`, they no longer consult it. The caller holds `shaping`. */
void views_pause(struct layers *layers, struct layer *layer, uint64_t first_stretch,
                 uint64_t last_stretch, bool is_leaving);
/* Fails with EBUSY for a reader of a snapshot that `kept` does not name. */
int views_check_readers(struct layers *layers, const struct id *volume,
                        const struct stored_manifest *kept, struct error *err);
/* The same, but it waits a moment: the hang-up of a reader that has ended may be on its way. */
int views_await_readers(struct layers *layers, const struct id *volume,
                        const struct stored_manifest *kept, struct error *err);

/* manifests.c: gives the volume's tenant, which it makes if need be. The caller holds `shaping`. */
int tenant_ensure(struct layers *layers, const struct id *volume, struct tenant **tenant,
                  struct error *err);

/* Removes what was readied for a cut that has not come. Likewise. */
void tenant_unready(struct layers *layers, struct tenant *tenant);

/* heads.c: makes an exchange of heads durable, if it is not. The caller holds `shaping`. */
int tenant_sync(struct layers *layers, struct tenant *tenant, struct error *err);

/* merge.c. The caller holds `shaping`. */

/* Forgets how far a prune or a merge has come. */
void spent_start_over(struct layer *spent);
/* Takes one short step of a merge if `is_merging` is set, and otherwise of a prune. */
int spent_take_step(struct layers *layers, struct layer *spent, struct layer *heir,
                    struct error *err);

/* dissolve.c: the background thread's step. */
int64_t layers_dissolve(void *layers);

#endif
