/* Stands where a student's program does: it knows only the names in the course's object, and makes
 * one call for each line of its input. It can be linked with that object as well as with ours.
 *
 *     op OP BYTE     jbod_operation on a block full of BYTE, or on NULL if that is -1
 *     sign DISK BLOCK | fill FIXTURE | name ERROR | init | cost
 *     time OP OP     nanoseconds a call, for the two in turn
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

extern int jbod_error;
int jbod_operation(uint32_t op, uint8_t *block);
const char *jbod_error_string(int error);
int jbod_sign_block(int disk, int block);
__attribute__((weak)) void jbod_print_cost(void); /* Only in lab 4's object. */
void jbod_initialize_drives_contents(void);
void jbod_fill_block_test_write_within_block(uint8_t *out);
void jbod_fill_block_test_write_across_blocks(uint8_t *out);
void jbod_fill_block_test_write_three_blocks(uint8_t *out);
void jbod_fill_block_test_write_across_disks(uint8_t *out);

/* Names that students use. The last two are also the names of functions inside the archive. */
int mdadm_mount, cache_create, get_rand, op_decode, command_name;

enum { BLOCK = 256, UNTOUCHED = 0x5a, TIMED_CALLS = 10000000 };

static void print_bytes(const uint8_t *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        printf("%02x", bytes[i]);
    putchar('\n');
}

static void operate(uint32_t op, int byte)
{
    uint8_t block[BLOCK];
    memset(block, byte, sizeof block);
    int result = jbod_operation(op, byte < 0 ? NULL : block);
    printf("%d %d ", result, jbod_error);
    print_bytes(block, byte < 0 ? 0 : sizeof block);
}

static void fill(long fixture)
{
    static void (*const FIXTURES[])(uint8_t *) = {
        jbod_fill_block_test_write_within_block, jbod_fill_block_test_write_across_blocks,
        jbod_fill_block_test_write_three_blocks, jbod_fill_block_test_write_across_disks};
    uint8_t out[BLOCK + 4];
    memset(out, UNTOUCHED, sizeof out);
    FIXTURES[fixture & 3](out);
    print_bytes(out, sizeof out);
}

static void measure(uint32_t first, uint32_t second)
{
    uint8_t block[BLOCK] = {0};
    clock_t began = clock();
    for (int i = 0; i < TIMED_CALLS; i++)
        jbod_operation(i % 2 ? second : first, block);
    printf("%.1f\n", (double)(clock() - began) * 1e9 / CLOCKS_PER_SEC / TIMED_CALLS);
}

int main(void)
{
    for (char line[80]; fgets(line, sizeof line, stdin);) {
        char *rest = line + strcspn(line, " \n");
        *rest++ = '\0';
        long long first = strtoll(rest, &rest, 0), second = strtoll(rest, NULL, 0);
        if (strcmp(line, "op") == 0) {
            operate((uint32_t)first, (int)second);
        } else if (strcmp(line, "sign") == 0) {
            int result = jbod_sign_block((int)first, (int)second);
            printf("%d %d\n", result, jbod_error);
        } else if (strcmp(line, "fill") == 0) {
            fill((long)first);
        } else if (strcmp(line, "name") == 0) {
            puts(jbod_error_string((int)first));
        } else if (strcmp(line, "init") == 0) {
            jbod_initialize_drives_contents();
        } else if (strcmp(line, "cost") == 0 && jbod_print_cost) {
            jbod_print_cost();
        } else if (strcmp(line, "time") == 0) {
            measure((uint32_t)first, (uint32_t)second);
        }
    }
    return 0;
}
