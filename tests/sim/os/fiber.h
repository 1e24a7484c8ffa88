/* Stacks to run on, and a switch between them that makes no system call. */
#ifndef SIM_OS_FIBER_H
#define SIM_OS_FIBER_H

struct fiber;

/* It calls `run`, which must not return, when it is first switched to. */
struct fiber *fiber_new(void (*run)(void));
/* Abandons its frames. The running fiber may be freed, if it switches before the next fiber_new. */
void fiber_free(struct fiber *fiber);
/* NULL is the program's own stack. */
void fiber_switch(struct fiber *to);

#endif
