libcore_la_SOURCES += \
	src/delta/port.c src/delta/port.h src/delta/review.c src/delta/review.h src/delta/send.c \
	src/delta/send.h src/delta/source.c src/delta/source.h src/delta/throttle.c src/delta/throttle.h
