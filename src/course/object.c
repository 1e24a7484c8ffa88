/* A replacement for the course's jbod.o. */
#include "course/object.h"

#include "server/ram_jbod.h"
#include "util/numbers.h"
#include "wire/hint.h"
#include "wire/signature.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

/* From the libcrypto that every lab links. Declaring it spares our own build OpenSSL's headers. */
unsigned char *SHA1(const unsigned char *bytes, size_t size, unsigned char *digest);

jbod_error_t jbod_error;

static struct ram_jbod jbod;
static struct dialect dialect;
static struct hint hint;
static bool is_set_up, is_tracing, is_filled_since_mount;

static void suggest(unsigned dialects)
{
    if (dialects)
        fprintf(stderr,
                "jbod: this program's ops make no sense in dialect %s, but do in %s; "
                "set JBOD_DIALECT to your edition's\n",
                dialect_format(&dialect).text, hint_format(dialects).text);
}

static void suggest_at_exit(void)
{
    suggest(hint_finish(&hint));
}

static bool means_no(const char *text)
{
    static const char *const WORDS[] = {"", "0", "no", "off", "false"};
    for (size_t i = 0; i < COUNT_OF(WORDS); i++)
        if (strcasecmp(text, WORDS[i]) == 0)
            return true;
    return false;
}

/* On first use, so that a program may call setenv first. */
static void set_up(void)
{
    if (is_set_up)
        return;
    is_set_up = true;
    const char *name = getenv("JBOD_DIALECT"), *trace = getenv("JBOD_TRACE");
    struct error err;
    dialect = DEFAULT_DIALECT;
    if (name && *name && dialect_parse(name, &dialect, &err)) {
        fprintf(stderr, "jbod: JBOD_DIALECT: %s\n", err.text);
        exit(EXIT_FAILURE);
    }
    is_tracing = trace && !means_no(trace);
    jbod.machine.needs_permission = dialect.framing == FRAMING_INFO5;
    hint_init(&hint, &dialect);
    atexit(suggest_at_exit);
}

const char *jbod_error_string(int error)
{
    static const char *const NAMES[] = {
        "JBOD_NO_ERROR",
        "JBOD_UNMOUNTED",
        "JBOD_ALREADY_MOUNTED",
        "JBOD_ALREADY_UNMOUNTED",
        "JBOD_CACHELOAD_FAIL",
        "JBOD_CACHEWRITE_FAIL",
        "JBOD_BAD_CMD",
        "JBOD_BAD_DISK_NUM",
        "JBOD_BAD_BLOCK_NUM",
        "JBOD_BAD_READ",
        "JBOD_BAD_WRITE",
        "JBOD_WRITE_PERMISSION_ALREADY_GRANTED",
        "JBOD_WRITE_PERMISSION_ALREADY_REVOKED",
    };
    /* The misspelling is the object's. */
    return error >= 0 && (size_t)error < COUNT_OF(NAMES) ? NAMES[error] : "JBOD_UNKNOW_ERROR";
}

static jbod_error_t code_of(enum refusal refusal, enum command command)
{
    switch (refusal) {
    case REFUSAL_UNMOUNTED:
        return JBOD_UNMOUNTED;
    case REFUSAL_ALREADY_MOUNTED:
        return JBOD_ALREADY_MOUNTED;
    case REFUSAL_ALREADY_UNMOUNTED:
        return JBOD_ALREADY_UNMOUNTED;
    case REFUSAL_ALREADY_PERMITTED:
        return JBOD_WRITE_PERMISSION_ALREADY_GRANTED;
    case REFUSAL_NOT_PERMITTED:
        return JBOD_WRITE_PERMISSION_ALREADY_REVOKED;
    case REFUSAL_PAST_THE_DISK:
    case REFUSAL_NO_BLOCK:
        return command == COMMAND_READ_BLOCK ? JBOD_BAD_READ : JBOD_BAD_WRITE;
    default:
        return JBOD_BAD_CMD;
    }
}

static void print_signature(unsigned disk, unsigned block)
{
    uint8_t digest[20], text[CLASSIC_BLOCK_SIZE];
    struct signature signature;
    if (!SHA1(jbod.bytes + classic_offset(disk, block), CLASSIC_BLOCK_SIZE, digest)) {
        fputs("jbod: libcrypto cannot compute SHA-1\n", stderr);
        exit(EXIT_FAILURE);
    }
    memcpy(signature.bytes, digest, SIGNATURE_SIZE);
    signature_format(&signature, disk, block, text);
    fputs((char *)text, stdout);
}

static void trace(uint32_t op, const struct operation *operation, unsigned disk, unsigned block,
                  enum refusal refusal)
{
    char outcome[160];
    if (refusal)
        snprintf(outcome, sizeof outcome, "failed with %s: %s", jbod_error_string(jbod_error),
                 refusal_text(refusal));
    else
        snprintf(outcome, sizeof outcome, "ok, now at disk %u block %u", jbod.machine.disk,
                 jbod.machine.block);
    fprintf(stderr,
            "jbod: op 0x%08" PRIx32 " %s (cmd=%u disk=%u block=%u) at disk %u block %u: %s\n", op,
            command_name(operation->command), operation->code, operation->disk, operation->block,
            disk, block, outcome);
}

int jbod_operation(uint32_t op, uint8_t *block)
{
    set_up();
    struct operation operation = op_decode(&dialect, op);
    unsigned disk_before = jbod.machine.disk, block_before = jbod.machine.block;
    enum refusal refusal = ram_jbod_execute(&jbod, &operation, block);
    if (refusal)
        jbod_error = code_of(refusal, operation.command);
    else if (operation.command == COMMAND_SIGN_BLOCK)
        print_signature(operation.disk, operation.block);
    else if (operation.command == COMMAND_MOUNT)
        is_filled_since_mount = false;
    if (is_tracing)
        trace(op, &operation, disk_before, block_before, refusal);
    suggest(hint_observe(&hint, op, block));
    return refusal ? -1 : 0;
}

int jbod_sign_block(int disk, int block)
{
    set_up();
    jbod_error_t error = disk < 0 || disk >= CLASSIC_DISKS           ? JBOD_BAD_DISK_NUM
                         : block < 0 || block >= CLASSIC_DISK_BLOCKS ? JBOD_BAD_BLOCK_NUM
                                                                     : JBOD_NO_ERROR;
    if (error)
        jbod_error = error;
    else
        print_signature((unsigned)disk, (unsigned)block);
    if (is_tracing)
        fprintf(stderr, "jbod: jbod_sign_block(%d, %d): %s%s\n", disk, block,
                error ? "failed with " : "ok", error ? jbod_error_string(error) : "");
    return error ? -1 : 0;
}

void jbod_print_cost(void)
{
    fprintf(stderr, "Cost: %" PRIu64 "\n", jbod.cost);
}

void jbod_initialize_drives_contents(void)
{
    static const struct {
        unsigned disk, block;
        int byte;
    } FILLS[] = {{0, 0, 0xaa}, {0, 1, 0xbb}, {0, 2, 0xcc}, {14, 255, 0xee}, {15, 0, 0xff}};
    for (size_t i = 0; i < COUNT_OF(FILLS); i++)
        memset(jbod.bytes + classic_offset(FILLS[i].disk, FILLS[i].block), FILLS[i].byte,
               CLASSIC_BLOCK_SIZE);
    is_filled_since_mount = true;
}

/* Editions differ, and a tester's buffer has just its edition's size. This rule suits them all. */
void jbod_fill_block_test_write_within_block(uint8_t *out)
{
    set_up();
    bool whole = dialect.framing == FRAMING_LEN8 && is_filled_since_mount;
    memcpy(out, jbod.bytes + 256, whole ? CLASSIC_BLOCK_SIZE : 16);
}

void jbod_fill_block_test_write_across_blocks(uint8_t *out)
{
    memcpy(out, jbod.bytes + 327928, 16);
}

void jbod_fill_block_test_write_three_blocks(uint8_t *out)
{
    memcpy(out, jbod.bytes + 528383, 258);
}

void jbod_fill_block_test_write_across_disks(uint8_t *out)
{
    memcpy(out, jbod.bytes + 917496, 16);
}
