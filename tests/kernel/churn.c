/* Verified writes to a filesystem, from several threads.
 *
 *   churn write FOLDER LEDGER    until SIGTERM; then saves the ledger and prints the longest pause
 *   churn verify FOLDER LEDGER   checks every block against the ledger
 *
 * CHURN_REST_MS in the environment makes each thread rest between steps.
 * Whenever every thread has completed another round, it creates the file LEDGER.round. */
#include <err.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdalign.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { WRITERS = 3, BLOCKS = 128, BLOCK_SIZE = 16384, WORDS = BLOCK_SIZE / 8, ROUND = 4 };

struct writer {
    alignas(4096) uint64_t block[WORDS];
    pthread_t thread;
    unsigned number, seed;
    int fd;
    atomic_uint rounds;
    double longest_pause;
};

static struct writer writers[WRITERS];
static uint32_t generations[WRITERS][BLOCKS];
static atomic_bool stopping;
static int folder;
static long rest_ms;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static uint64_t word_at(const struct writer *writer, unsigned block, unsigned word)
{
    uint64_t generation = generations[writer->number][block];
    return generation ? generation << 32 | writer->number << 28 | block << 16 | word : 0;
}

static void write_block(struct writer *writer, unsigned block)
{
    generations[writer->number][block]++;
    for (unsigned word = 0; word < WORDS; word++)
        writer->block[word] = word_at(writer, block, word);
    if (pwrite(writer->fd, writer->block, BLOCK_SIZE, (off_t)block * BLOCK_SIZE) != BLOCK_SIZE)
        err(1, "write");
}

static void check_block(struct writer *writer, unsigned block)
{
    if (pread(writer->fd, writer->block, BLOCK_SIZE, (off_t)block * BLOCK_SIZE) != BLOCK_SIZE)
        err(1, "read");
    for (unsigned word = 0; word < WORDS; word++)
        if (writer->block[word] != word_at(writer, block, word))
            errx(1, "block %u of file %u holds %#jx, not %#jx", block, writer->number,
                 (uintmax_t)writer->block[word], (uintmax_t)word_at(writer, block, word));
}

/* Gives the journal something to do. */
static void replace_a_file(const struct writer *writer)
{
    int fd = openat(folder, "draft", O_WRONLY | O_CREAT | O_EXCL, 0600);
    if (fd < 0 || write(fd, writer->block, 1000) != 1000 || fsync(fd) || close(fd) ||
        renameat(folder, "draft", folder, "final"))
        err(1, "replacing a file");
}

static void *churn(void *argument)
{
    struct writer *writer = argument;
    for (unsigned step = 1; !stopping; step++) {
        double began = now();
        write_block(writer, (unsigned)rand_r(&writer->seed) % BLOCKS);
        check_block(writer, (unsigned)rand_r(&writer->seed) % BLOCKS);
        if (step % ROUND == 0) {
            if (fdatasync(writer->fd))
                err(1, "fdatasync");
            if (writer->number == 0)
                replace_a_file(writer);
            writer->rounds++;
        }
        double taken = now() - began;
        writer->longest_pause = taken > writer->longest_pause ? taken : writer->longest_pause;
        usleep((useconds_t)rest_ms * 1000);
    }
    return NULL;
}

static void report_rounds_until_told(const char *ledger, const sigset_t *term)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s.round", ledger);
    unsigned reported[WRITERS] = {0};
    while (sigtimedwait(term, NULL, &(struct timespec){.tv_nsec = 50000000}) != SIGTERM) {
        bool all = true;
        for (unsigned i = 0; i < WRITERS; i++)
            all &= writers[i].rounds > reported[i];
        if (!all)
            continue;
        for (unsigned i = 0; i < WRITERS; i++)
            reported[i] = writers[i].rounds;
        close(creat(path, 0600));
    }
}

static void write_until_told(const char *ledger)
{
    sigset_t term;
    sigemptyset(&term);
    sigaddset(&term, SIGTERM);
    sigprocmask(SIG_BLOCK, &term, NULL);
    for (struct writer *writer = writers; writer < writers + WRITERS; writer++)
        if (ftruncate(writer->fd, (off_t)BLOCKS * BLOCK_SIZE) ||
            pthread_create(&writer->thread, NULL, churn, writer))
            err(1, "starting");
    report_rounds_until_told(ledger, &term);
    stopping = true;
    double longest = 0;
    unsigned writes = 0;
    for (struct writer *writer = writers; writer < writers + WRITERS; writer++) {
        pthread_join(writer->thread, NULL);
        if (fsync(writer->fd))
            err(1, "fsync");
        longest = writer->longest_pause > longest ? writer->longest_pause : longest;
        writes += writer->rounds * ROUND;
    }
    FILE *file = fopen(ledger, "w");
    if (!file || fwrite(generations, sizeof generations, 1, file) != 1 || fclose(file))
        err(1, "%s", ledger);
    printf("%u writes, longest pause %.1f s\n", writes, longest);
}

static void load_ledger(const char *ledger, bool required)
{
    FILE *file = fopen(ledger, "r");
    if (file ? fread(generations, sizeof generations, 1, file) != 1 || fclose(file) : required)
        err(1, "%s", ledger);
}

int main(int argc, char **argv)
{
    if (argc != 4)
        errx(2, "usage: churn write|verify FOLDER LEDGER");
    bool writing = strcmp(argv[1], "write") == 0;
    const char *rest = getenv("CHURN_REST_MS");
    rest_ms = rest ? strtol(rest, NULL, 10) : 0;
    load_ledger(argv[3], !writing);
    if ((folder = open(argv[2], O_RDONLY | O_DIRECTORY)) < 0)
        err(1, "%s", argv[2]);
    for (unsigned i = 0; i < WRITERS; i++) {
        char name[16];
        snprintf(name, sizeof name, "churn%u", i);
        /* The first goes through the page cache. */
        int flags = (writing ? O_RDWR | O_CREAT : O_RDONLY) | (i ? O_DIRECT : 0);
        writers[i].number = writers[i].seed = i;
        if ((writers[i].fd = openat(folder, name, flags, 0600)) < 0)
            err(1, "%s", name);
    }
    if (writing)
        write_until_told(argv[3]);
    for (unsigned i = 0; i < WRITERS * BLOCKS; i++)
        check_block(&writers[i / BLOCKS], i % BLOCKS);
    return 0;
}
