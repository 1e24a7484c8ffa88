#include "process.h"

#include "heap.h"
#include "trace.h"

enum { MAX_PROCESSES = 512, FIRST_DESCRIPTOR = 3 };

static struct process *processes[MAX_PROCESSES];
static int process_count;

struct process *process_new(struct host *host, const char *name, void *program)
{
    if (process_count == MAX_PROCESSES)
        violation("more than %d processes", MAX_PROCESSES);
    struct process *process = processes[process_count++] = world_alloc(sizeof *process);
    snprintf(process->name, sizeof process->name, "%s", name);
    process->pid = 100 + process_count;
    process->host = host;
    process->program = program;
    process->alive = true;
    list_init(&process->threads);
    list_init(&process->memory);
    return process;
}

static void drop(struct process *process, int fd)
{
    struct descriptor *descriptor = process->descriptors[fd];
    process->descriptors[fd] = NULL;
    if (descriptor && --descriptor->references == 0)
        descriptor->release(descriptor);
}

void process_kill(struct process *process)
{
    process->alive = process->paused = false;
    threads_kill(process);
    heap_free_all(&process->memory);
    for (int fd = FIRST_DESCRIPTOR; fd < MAX_DESCRIPTORS; fd++)
        drop(process, fd);
}

void process_exit(void)
{
    struct process *process = self->process;
    if (process->threads.next != process->threads.previous)
        violation("%s leaves a thread running", process->name);
    if (!list_is_empty(&process->memory))
        violation("%s leaks %zu bytes", process->name, heap_sample(&process->memory));
    for (int fd = FIRST_DESCRIPTOR; fd < MAX_DESCRIPTORS; fd++)
        if (process->descriptors[fd])
            violation("%s leaks a descriptor", process->name);
    process_kill(process);
}

void processes_forget(void)
{
    while (process_count) {
        threads_kill(processes[--process_count]);
        heap_free_all(&processes[process_count]->memory);
    }
}

struct host *milestone_host;

void reach_on(struct host *host, enum milestone milestone)
{
    milestone_host = host;
    reach(milestone);
}

int descriptor_add(struct descriptor *descriptor)
{
    for (int fd = FIRST_DESCRIPTOR; fd < MAX_DESCRIPTORS; fd++) {
        if (self->process->descriptors[fd])
            continue;
        self->process->descriptors[fd] = descriptor;
        descriptor->references++;
        return fd;
    }
    violation("%s has more than %d descriptors", self->process->name, MAX_DESCRIPTORS);
}

struct descriptor *descriptor_get(int fd)
{
    if (fd < 0 || fd >= MAX_DESCRIPTORS || !self->process->descriptors[fd])
        violation("%s uses descriptor %d, which is not open", self->process->name, fd);
    return self->process->descriptors[fd];
}

int sim_close(int fd)
{
    if (fd < 0)
        return fail_with(EBADF);
    descriptor_get(fd);
    drop(self->process, fd);
    return 0;
}
