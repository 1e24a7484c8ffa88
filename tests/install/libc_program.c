/* Runs what stands in for glibc's functions on another C library. The argument names a new file. */
#include "util/libc.h"
#include "util/thread.h"

#include <stdio.h>
#include <stdlib.h>

static void require(bool holds, const char *what)
{
    if (holds)
        return;
    fprintf(stderr, "%s failed\n", what);
    exit(EXIT_FAILURE);
}

static void *use_stack_then_post(void *semaphore)
{
    volatile char frame[512 * 1024];
    for (size_t i = sizeof frame; i; i -= 1024)
        frame[i - 1] = 1;
    sem_post(semaphore);
    return NULL;
}

static void check_threads(void)
{
    sem_t semaphore;
    sem_init(&semaphore, 0, 0);
    int64_t deadline = now_us() + 20000;
    require(!semaphore_wait_until_us(&semaphore, deadline) && now_us() >= deadline, "a timeout");
    pthread_t thread;
    struct error err;
    require(!thread_start(&thread, use_stack_then_post, &semaphore, &err), "thread_start");
    require(semaphore_wait_until_us(&semaphore, now_us() + 60000000), "a post");
    pthread_join(thread, NULL);

    static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&mutex);
    for (deadline = now_ms() + 20; cond_wait_until(&cond, &mutex, deadline);)
        continue;
    require(now_ms() >= deadline, "cond_wait_until");
    pthread_mutex_unlock(&mutex);
}

static void check_files(const char *path)
{
    off_t far = (off_t)5 << 30;
    char byte = 7;
    struct statx status;
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL, 0600);
    require(fd >= 0 && pwritev2(fd, &(struct iovec){&byte, 1}, 1, far, RWF_DSYNC) == 1, "pwritev2");
    require(!statx(AT_FDCWD, path, 0, STATX_SIZE, &status) && status.stx_size == (uint64_t)far + 1,
            "statx");
    close(fd);
}

int main(int argc, char **argv)
{
    require(argc == 2, "naming a file");
    check_threads();
    check_files(argv[1]);
    return EXIT_SUCCESS;
}
