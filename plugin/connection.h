/* nbdkit's handle: what one NBD connection reads and writes, as chosen by its export name. */
#ifndef JBOD_PLUGIN_CONNECTION_H
#define JBOD_PLUGIN_CONNECTION_H

#include "export.h"

struct nbdkit_exports;

struct nbd_connection {
    struct mdadm_device *device;  /* The stack's, or the next field. */
    struct mdadm_device snapshot; /* Its top is NULL on the stack. */
    _Atomic uint64_t losses_seen;
    /* It is told of a vast size, so that the kernel's device can grow without a new connection. */
    bool follows_growth;
};

int connection_open(struct export *export, const char *name, struct nbd_connection **connection,
                    struct error *err);
void connection_close(struct nbd_connection *connection);
/* The names that can be opened. Returns 0, or -1 after nbdkit has logged why. */
int connection_list_names(struct export *export, struct nbdkit_exports *names);

#endif
