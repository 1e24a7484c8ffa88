#include "scheduler.h"

#include "dice.h"
#include "fiber.h"
#include "heap.h"
#include "trace.h"

enum { MAX_THREADS = 2048, MAX_SWITCHES = 5000000, JITTER = 16 };

struct thread *self;
int64_t now;

static struct {
    struct thread *queue[MAX_THREADS + 1]; /* A binary heap by `due`, from 1. */
    size_t count;
    uint64_t digest, switches;
    uint32_t preemption_odds, until_preemption;
    struct thread *watcher, *watched;
    unsigned countdowns[MILESTONES];
} state;

static void put(struct thread *thread, size_t place)
{
    state.queue[place] = thread;
    thread->place = place;
}

static void sift(struct thread *thread, size_t place)
{
    struct thread **queue = state.queue;
    for (; place > 1 && thread->due < queue[place / 2]->due; place /= 2)
        put(queue[place / 2], place);
    for (size_t child; (child = 2 * place) <= state.count; place = child) {
        child += child < state.count && queue[child + 1]->due < queue[child]->due;
        if (thread->due <= queue[child]->due)
            break;
        put(queue[child], place);
    }
    put(thread, place);
}

static void dequeue(struct thread *thread)
{
    if (!thread->place)
        return;
    struct thread *last = state.queue[state.count--];
    if (last != thread)
        sift(last, thread->place);
    thread->place = 0;
}

static void set_due(struct thread *thread, int64_t due)
{
    thread->due = due;
    if (due == NEVER || thread->process->paused)
        dequeue(thread);
    else if (thread->place || state.count < MAX_THREADS)
        sift(thread, thread->place ? thread->place : ++state.count);
    else
        violation("more than %d threads", MAX_THREADS);
}

static int64_t soon(void)
{
    return now + 1 + below(JITTER);
}

void scheduler_digest(uint64_t value)
{
    state.digest = (state.digest ^ value) * UINT64_C(0x100000001b3) + (state.digest >> 47);
}

/* The running thread stays in the queue, since it is mostly due again soon. */
static void run_next(void)
{
    if (!state.count)
        violation("every thread waits for ever");
    if (++state.switches > MAX_SWITCHES)
        violation("the threads never come to rest");
    struct thread *next = state.queue[1];
    now = next->due > now ? next->due : now;
    scheduler_digest((uint64_t)now << 8 ^ (uint64_t)next->process->pid);
    if (next == self)
        return;
    int error = errno;
    self = next;
    fiber_switch(next->fiber);
    errno = error;
}

static void end_thread(struct thread *thread)
{
    thread->ended = true;
    dequeue(thread);
    list_remove(&thread->node);
    fiber_free(thread->fiber);
}

static void thread_main(void)
{
    self->result = self->run(self->argument);
    if (!self->ended)
        end_thread(self);
    wake_all(self->process, self);
    run_next();
}

struct thread *thread_spawn(struct process *process, void *(*run)(void *), void *argument)
{
    struct thread *thread = world_alloc(sizeof *thread);
    *thread = (struct thread){
        .process = process, .fiber = fiber_new(thread_main), .run = run, .argument = argument};
    list_append(&process->threads, &thread->node);
    set_due(thread, soon());
    return thread;
}

uint64_t scheduler_run(struct process *process, void *(*first)(void *))
{
    now = 100 * SECOND;
    state.count = state.digest = state.switches = 0;
    state.preemption_odds = state.until_preemption = (uint32_t)ONE_OF(8, 32, 128, 128, 1024);
    for (int i = 0; i < MILESTONES; i++)
        state.countdowns[i] = 0;
    self = thread_spawn(process, first, NULL);
    fiber_switch(self->fiber);
    return state.digest;
}

void scheduler_stop(void)
{
    fiber_switch(NULL);
    __builtin_unreachable();
}

static struct thread *thread_of(struct list *node)
{
    return CONTAINER_OF(node, struct thread, node);
}

void threads_kill(struct process *process)
{
    while (!list_is_empty(&process->threads))
        end_thread(thread_of(process->threads.next));
}

void threads_pause(struct process *process)
{
    process->paused = true;
    process->paused_at = now;
    LIST_EACH (node, &process->threads)
        dequeue(thread_of(node));
}

void threads_resume(struct process *process, bool was_suspended)
{
    int64_t delay = was_suspended ? now - process->paused_at : 0;
    process->paused = false;
    process->time_asleep += delay;
    LIST_EACH (node, &process->threads) {
        struct thread *thread = thread_of(node);
        int64_t due = thread->woken || thread->due == NEVER ? thread->due : thread->due + delay;
        set_due(thread, due > now ? due : now + any_scale(JITTER, 2 * MS));
    }
}

bool wait_for(const void *key, int64_t deadline)
{
    self->awaited = key;
    self->woken = false;
    set_due(self, deadline > now ? deadline : soon());
    run_next();
    self->awaited = NULL;
    return self->woken;
}

static void wake(struct thread *thread)
{
    thread->awaited = NULL;
    thread->woken = true;
    set_due(thread, soon());
}

void wake_one(struct process *process, const void *key)
{
    struct thread *chosen = NULL;
    uint32_t seen = 0;
    LIST_EACH (node, &process->threads)
        if (thread_of(node)->awaited == key && one_in(++seen))
            chosen = thread_of(node);
    if (chosen)
        wake(chosen);
}

void wake_all(struct process *process, const void *key)
{
    LIST_EACH (node, &process->threads)
        if (thread_of(node)->awaited == key)
            wake(thread_of(node));
}

void wake_all_at(struct process *process, const void *key, int64_t time)
{
    LIST_EACH (node, &process->threads)
        if (thread_of(node)->awaited == key && time < thread_of(node)->due)
            set_due(thread_of(node), time);
}

void rest(int64_t duration)
{
    wait_for(NULL, now + duration);
}

void preempt(void)
{
    reach(AT_ANY_STEP);
    if (--state.until_preemption)
        return;
    state.until_preemption = 1 + below(2 * (uint64_t)state.preemption_odds);
    /* Now and then for as long as several round trips take. */
    rest(one_in(8) ? any_scale(JITTER, 10 * MS) : below(JITTER));
}

void reach(enum milestone milestone)
{
    if (!state.countdowns[milestone] || --state.countdowns[milestone])
        return;
    state.watched = self;
    set_due(state.watcher, now);
    rest(1);
}

unsigned await_milestone(enum milestone milestone, unsigned count, int64_t deadline)
{
    state.watcher = self;
    state.watched = NULL;
    state.countdowns[milestone] = count;
    wait_for(NULL, deadline);
    unsigned left = state.countdowns[milestone];
    state.countdowns[milestone] = 0;
    return left;
}

void abandon_milestone(enum milestone milestone)
{
    if (state.countdowns[milestone])
        set_due(state.watcher, now);
}

void delay_milestone_thread(int64_t time)
{
    if (state.watched && !state.watched->ended && !state.watched->awaited)
        set_due(state.watched, time);
}
