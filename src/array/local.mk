libcore_la_SOURCES += \
	src/array/address_list.c src/array/address_list.h src/array/admin.c src/array/admit.c \
	src/array/array.c src/array/array.h src/array/assemble.c src/array/assembly.h \
	src/array/choice.c src/array/create.c src/array/create.h src/array/election.c \
	src/array/former.c src/array/grow.c src/array/internal.h src/array/member.c \
	src/array/monitor.c src/array/move.c src/array/report.c src/array/roles.c \
	src/array/scrub.c src/array/scrub_record.c src/array/scrub_record.h src/array/spare.c \
	src/array/view.c src/array/view.h src/array/worker.c
