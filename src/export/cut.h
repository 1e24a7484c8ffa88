/* Takes and deletes a volume's lasting snapshots, through the whole stack. */
#ifndef JBOD_EXPORT_CUT_H
#define JBOD_EXPORT_CUT_H

#include "export/stack.h"
#include "wire/manifest.h"

/* As in struct control_subject. */
struct freezer {
    int (*freeze)(void *context, bool *is_frozen, struct error *err);
    int (*thaw)(void *context, struct error *err);
    void *context;
};

struct take {
    struct snapshot_entry snapshot; /* As in struct cut. */
    struct freezer freezer;         /* Optional. */
    /* Called now and then while the copies are not ready. False gives up. */
    bool (*go_on_waiting)(void *context);
    void *context;
    bool was_frozen; /* Filled in. */
};

/* The snapshot has every write that had been acknowledged, those in a write-back cache too. */
int stack_take_snapshot(struct stack *stack, struct take *take, struct error *err);
int stack_delete_snapshot(struct stack *stack, const struct id *snapshot, bool only_if_temporary,
                          struct error *err);

#endif
