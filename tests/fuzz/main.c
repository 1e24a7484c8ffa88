/* libFuzzer's entry points. JBOD_FUZZ_TARGET chooses the target; without it, they are listed.
 * JBOD_FUZZ_SEEDS names a folder that first receives the target's seeds. */
#include "fuzz.h"

#include <limits.h>
#include <stdio.h>

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
uint64_t next_token(void) __asm__("__wrap_random_token");

static const struct fuzz_target *const TARGETS[] = {
    &FUZZ_SERVER,  &FUZZ_CLIENT,    &FUZZ_LABEL,  &FUZZ_STATE,  &FUZZ_DESCRIPTION, &FUZZ_TRACE,
    &FUZZ_CONTROL, &FUZZ_KEYS,      &FUZZ_SUMS,   &FUZZ_GROWTH, &FUZZ_NOTE,        &FUZZ_POOL,
    &FUZZ_CENSUS,  &FUZZ_POOL_CONF, &FUZZ_ACCESS, &FUZZ_RECORD, &FUZZ_VOTES,       &FUZZ_MANIFEST};
static const struct fuzz_target *chosen;
static const char *seed_folder;
static _Thread_local uint64_t last_token;

void restart_tokens(uint64_t last)
{
    last_token = last;
}

uint64_t next_token(void)
{
    return ++last_token;
}

void add_seed(const void *bytes, size_t size)
{
    static unsigned count;
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/seed-%u", seed_folder, ++count);
    FILE *file = fopen(path, "wb");
    if (!file || fwrite(bytes, 1, size, file) != size || fclose(file)) {
        perror(path);
        exit(EXIT_FAILURE);
    }
}

void check_line(const char *line)
{
    assert(*line && !strpbrk(line, "\n\r\033"));
}

bool accepted(int rc, const struct error *err)
{
    if (rc) {
        assert(rc == err->code);
        check_line(err->text);
    }
    return !rc;
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    (void)argc;
    (void)argv;
    const char *name = getenv("JBOD_FUZZ_TARGET");
    for (size_t i = 0; i < COUNT_OF(TARGETS); i++) {
        if (!name)
            puts(TARGETS[i]->name);
        else if (strcmp(name, TARGETS[i]->name) == 0)
            chosen = TARGETS[i];
    }
    if (name && !chosen)
        fprintf(stderr, "there is no fuzz target '%s'\n", name);
    if (!chosen)
        exit(name ? EXIT_FAILURE : EXIT_SUCCESS);
    if ((seed_folder = getenv("JBOD_FUZZ_SEEDS")))
        chosen->make_seeds();
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size <= FUZZ_INPUT_SIZE)
        chosen->run(data, size);
    return 0;
}
