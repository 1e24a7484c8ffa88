# Built only on demand, by `make tests/sim/sim`: its stacks and heap would confuse a sanitizer.
EXTRA_PROGRAMS = tests/sim/sim
tests_sim_sim_SOURCES = \
	tests/sim/arrays.c tests/sim/audit.c tests/sim/audit.h tests/sim/cluster.c \
	tests/sim/cluster.h tests/sim/command_steps.c tests/sim/commands.c tests/sim/commands.h \
	tests/sim/disk_steps.c tests/sim/jbod.c tests/sim/jbod.h tests/sim/load.c \
	tests/sim/load.h tests/sim/main.c tests/sim/model.c tests/sim/model.h tests/sim/nbdkit.c \
	tests/sim/nbdkit.h tests/sim/operator.c tests/sim/operator.h tests/sim/paths.c \
	tests/sim/paths.h tests/sim/repair.c tests/sim/repair.h tests/sim/repertoire.c \
	tests/sim/repertoire.h tests/sim/schedule.c tests/sim/schedule.h \
	tests/sim/server_steps.c tests/sim/snapshot_steps.c tests/sim/steps.h \
	tests/sim/windows.h tests/sim/writer_steps.c tests/sim/pool/choices.c tests/sim/pool/choices.h \
	tests/sim/pool/disks.c tests/sim/pool/disks.h tests/sim/pool/failover.c \
	tests/sim/pool/failover.h tests/sim/pool/failover_steps.c tests/sim/pool/faults.c \
	tests/sim/pool/faults.h tests/sim/pool/holder.c tests/sim/pool/holder.h \
	tests/sim/pool/jbodctl.c tests/sim/pool/jbodctl.h tests/sim/pool/ledger.c \
	tests/sim/pool/ledger.h tests/sim/pool/pools.c tests/sim/pool/progress.c \
	tests/sim/pool/recovery.c tests/sim/pool/recovery.h tests/sim/pool/servers.c \
	tests/sim/pool/servers.h tests/sim/pool/strikes.c tests/sim/pool/strikes.h \
	tests/sim/pool/sweep.c tests/sim/pool/sweep.h \
	tests/sim/snapshots/audit.c tests/sim/snapshots/audit.h tests/sim/snapshots/cast.c \
	tests/sim/snapshots/cast.h tests/sim/snapshots/commands.c tests/sim/snapshots/commands.h \
	tests/sim/snapshots/history.c tests/sim/snapshots/history.h tests/sim/snapshots/layers.c \
	tests/sim/snapshots/layers.h tests/sim/snapshots/readers.c tests/sim/snapshots/readers.h \
	tests/sim/snapshots/scenes.c tests/sim/snapshots/snapshots.c tests/sim/snapshots/steps.c \
	tests/sim/snapshots/steps.h \
	tests/sim/os/dice.c tests/sim/os/dice.h tests/sim/os/fiber.c tests/sim/os/fiber.h \
	tests/sim/os/filesystem.c tests/sim/os/filesystem.h tests/sim/os/heap.c \
	tests/sim/os/heap.h tests/sim/os/inode.c tests/sim/os/inode.h tests/sim/os/libc.h \
	tests/sim/os/libc_files.c tests/sim/os/libc_process.c tests/sim/os/libc_sockets.c \
	tests/sim/os/libc_threads.c tests/sim/os/network.c tests/sim/os/network.h \
	tests/sim/os/process.c tests/sim/os/process.h tests/sim/os/scheduler.c \
	tests/sim/os/scheduler.h tests/sim/os/trace.c tests/sim/os/trace.h
tests_sim_sim_LDADD = tests/sim/product.o libcli.la $(DEPS_LIBS)

SIM_REPLACEMENTS = \
	tests/sim/os/libc_files.o tests/sim/os/libc_process.o tests/sim/os/libc_sockets.o \
	tests/sim/os/libc_threads.o tests/sim/os/process.o

tests/sim/product.o: libcore.la $(SIM_REPLACEMENTS) tests/sim/interpose tests/sim/pure-calls
	$(AM_V_GEN)CC="$(CC)" $(srcdir)/tests/sim/interpose $@ .libs/libcore.a $(SIM_REPLACEMENTS)

EXTRA_DIST += tests/sim/interpose tests/sim/pure-calls tests/sim/planted
CLEANFILES += tests/sim/sim
