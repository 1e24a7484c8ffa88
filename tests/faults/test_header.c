/* store_prepend, on each kind of store. */
#include "store/store.h"

#include "../unit/support.h"

#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/xattr.h>
#include <unistd.h>
#include <xxhash.h>

enum { HEADER = 4 * SUM_BLOCK, SIZE = 100000 };

static char folder[] = "/tmp/jbod-header-XXXXXX";
static const char *const IMAGE[] = {"image"};
static const struct id WRITER = {{1}};
static uint8_t model[HEADER + SIZE], found[HEADER + SIZE];
static struct store *store;

static void enter_folder(void)
{
    CHECK(mkdtemp(folder) && !chdir(folder));
    SUCCEEDS(file_extend("image", SIZE, &err));
    random_fill(model, sizeof model);
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)status, (void)kind, (void)place;
    return remove(path);
}

static void remove_folder(void)
{
    store_close(store);
    nftw(folder, remove_entry, 4, FTW_DEPTH | FTW_PHYS);
}

TestSuite(header, .init = enter_folder, .fini = remove_folder, .timeout = 120);

static int reopen(struct store_options options)
{
    store_close(store);
    store = NULL;
    return store_open(&options, &store, &err);
}

static void fill(struct store_options options)
{
    SUCCEEDS(reopen(options));
    struct block_request write = {.op = BLOCK_WRITE, .length = SIZE, .data = model + HEADER};
    SUCCEEDS(store_change(store, &WRITER, &write, &err));
}

static void check_content(void)
{
    SUCCEEDS(block_do(store->block, BLOCK_READ, 0, sizeof model, found, &err));
    SAME_BYTES(found, model, sizeof model);
    CHECK(!store->disk_size);
}

static struct id prepend(struct store_options options)
{
    fill(options);
    struct id before = store_identity(store);
    SUCCEEDS(store_prepend(store, model, HEADER, &err));
    struct id after = store_identity(store);
    CHECK(!id_equal(&before, &after) && store->block->size == sizeof model);
    CHECK(store_prepend(store, found, HEADER, &err) == EEXIST);
    check_content();
    return after;
}

static void check_lasts(struct store_options options)
{
    struct id identity = prepend(options);
    for (int i = 0; i < 4; i++) {
        options.no_checksums = i == 1;
        options.forget_checksums = i == 3;
        SUCCEEDS(reopen(options));
        struct id now = store_identity(store);
        CHECK(id_equal(&identity, &now) && block_has(store->block, BLOCK_SUMMED) == (i != 1));
        check_content();
    }
}

Test(header, works_in_ram_and_sums_cross_its_end)
{
    prepend((struct store_options){.disks = 1, .disk_size = SIZE});
    struct block_sum sums[2];
    struct block_request request = {.op = BLOCK_SUMS,
                                    .offset = HEADER - SUM_BLOCK,
                                    .length = sizeof sums / sizeof *sums * SUM_BLOCK,
                                    .inspection.sums = sums};
    SUCCEEDS(block_submit(store->block, &request, &err));
    CHECK(sums[0].value == XXH3_64bits(model + HEADER - SUM_BLOCK, SUM_BLOCK));
    CHECK(sums[1].value == XXH3_64bits(model + HEADER, SUM_BLOCK));
}

Test(header, lasts_in_a_directory_that_then_grows)
{
    check_lasts((struct store_options){.dir = "d", .disks = 1, .disk_size = SIZE});
    SUCCEEDS(reopen((struct store_options){.dir = "d", .disks = 2, .grow = true}));
    CHECK(store->block->size == HEADER + 2 * SIZE);
    check_content();
}

Test(header, keeps_a_directory_at_version_2_without_checksums)
{
    prepend(
        (struct store_options){.dir = "d", .disks = 1, .disk_size = SIZE, .no_checksums = true});
    char *text;
    size_t size;
    SUCCEEDS(file_load("d/jbod.json", KIB, &text, &size, &err));
    CHECK(strstr(text, "\"version\": 2"));
    free(text);
}

Test(header, is_checksummed)
{
    struct store_options options = {.dir = "d", .disks = 1, .disk_size = SIZE};
    prepend(options);
    CHECK(!truncate("d/jbod.header", SUM_BLOCK) && !truncate("d/jbod.header", HEADER));
    SUCCEEDS(reopen(options));
    CHECK(block_do(store->block, BLOCK_READ, SUM_BLOCK, 1, found, &err) == EBADMSG);
    CHECK(strstr(err.text, "jbod.header: the block at offset 4096"));
}

Test(header, is_not_dropped_with_the_state_file)
{
    struct store_options options = {.paths = IMAGE, .path_count = 1};
    fill(options);
    CHECK(store_prepend(store, model, HEADER, &err) && strstr(err.text, "--state"));
    options.state_path = "state";
    check_lasts(options);
    CHECK(!unlink("state"));
    SUCCEEDS(reopen(options));
    check_content();
    options.state_path = NULL;
    if (!setxattr("state", "user.test", "1", 1, 0)) /* Not every filesystem has attributes. */
        CHECK(reopen(options) && strstr(err.text, "belongs to a mirror"));
}

Test(header, a_failure_leaves_the_store_as_it_was)
{
    struct store_options options = {.dir = "d", .disks = 1, .disk_size = SIZE};
    fill(options);
    CHECK(!mkdir("d/jbod.header.sums", 0700));
    CHECK(store_prepend(store, model, HEADER, &err) && store->block->size == SIZE);
    SUCCEEDS(reopen(options));
    CHECK(store->block->size == SIZE && !rmdir("d/jbod.header.sums"));
    SUCCEEDS(store_prepend(store, model, HEADER, &err));
    check_content();
}
