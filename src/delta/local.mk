libcore_la_SOURCES += \
	src/delta/source.h src/delta/throttle.c src/delta/throttle.h
