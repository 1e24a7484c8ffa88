libcore_la_SOURCES += \
	src/array/admin.c src/array/admit.c src/array/array.c src/array/array.h \
	src/array/assemble.c src/array/create.c src/array/create.h src/array/internal.h \
	src/array/member.c src/array/monitor.c src/array/report.c
