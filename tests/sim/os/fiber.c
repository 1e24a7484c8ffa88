/* swapcontext sets the signal mask each time, so it is used only to enter a new stack. */
/* NOLINTNEXTLINE(clang-diagnostic-reserved-macro-identifier): it is the C library's switch. */
#undef _FORTIFY_SOURCE /* Its longjmp refuses to change stacks. */
#include "fiber.h"

#include <err.h>
#include <setjmp.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>

enum { STACK_SIZE = 1 << 20, GUARD_SIZE = 1 << 16 };

struct fiber {
    jmp_buf bottom, paused;
    bool is_fresh;
    void (*run)(void);
    struct fiber *next_unused;
};

static struct fiber program, *running = &program, *unused, *newborn;
static ucontext_t maker;

static void rest_at_bottom(void)
{
    if (!_setjmp(newborn->bottom))
        setcontext(&maker);
    running->run();
    abort();
}

static void make_fiber(void)
{
    char *stack = mmap(NULL, STACK_SIZE, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    ucontext_t context;
    newborn = calloc(1, sizeof *newborn);
    if (!newborn || stack == MAP_FAILED || mprotect(stack, GUARD_SIZE, PROT_NONE) ||
        getcontext(&context))
        err(EXIT_FAILURE, "cannot make a stack");
    /* Stacks that all began at the same place in a page would share a few lines of the cache. */
    static size_t made;
    context.uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK_SIZE - made++ % 128 * 448};
    context.uc_link = NULL;
    makecontext(&context, rest_at_bottom, 0);
    swapcontext(&maker, &context);
    fiber_free(newborn);
}

struct fiber *fiber_new(void (*run)(void))
{
    if (!unused)
        make_fiber();
    struct fiber *fiber = unused;
    unused = fiber->next_unused;
    fiber->is_fresh = true;
    fiber->run = run;
    return fiber;
}

void fiber_free(struct fiber *fiber)
{
    fiber->next_unused = unused;
    unused = fiber;
}

void fiber_switch(struct fiber *to)
{
    if (_setjmp(running->paused))
        return;
    running = to ? to : &program;
    if (!running->is_fresh)
        _longjmp(running->paused, 1);
    running->is_fresh = false;
    _longjmp(running->bottom, 1);
}
