/* The course's linear device. See libjbod(3). */
#ifndef JBOD_CLASSIC_MDADM_H
#define JBOD_CLASSIC_MDADM_H

#include "cache.h"
#include "jbod.h"

/* These return 1 or -1, and a second call in a row fails. Mounting erases a JBOD in RAM. */
int mdadm_mount(void);
int mdadm_unmount(void);
int mdadm_write_permission(void);
int mdadm_revoke_write_permission(void);

/* These move up to 1024 bytes, at any alignment, and return `len` or -1. */
int mdadm_read(uint32_t addr, uint32_t len, uint8_t *buf);
int mdadm_write(uint32_t addr, uint32_t len, const uint8_t *buf);

#endif
