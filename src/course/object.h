/* What the course's jbod.o has beyond jbod.h. Its testers declare these themselves. */
#ifndef JBOD_COURSE_OBJECT_H
#define JBOD_COURSE_OBJECT_H

#include "classic/jbod.h"

int jbod_sign_block(int disk, int block);

/* The fixtures of the course's testers. */
void jbod_initialize_drives_contents(void);
void jbod_fill_block_test_write_within_block(uint8_t *out);
void jbod_fill_block_test_write_across_blocks(uint8_t *out);
void jbod_fill_block_test_write_three_blocks(uint8_t *out);
void jbod_fill_block_test_write_across_disks(uint8_t *out);

#endif
