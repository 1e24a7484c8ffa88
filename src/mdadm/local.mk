libcore_la_SOURCES += \
	src/mdadm/convert.c src/mdadm/convert.h src/mdadm/device.c src/mdadm/device.h \
	src/mdadm/operations.c src/mdadm/raw.c src/mdadm/raw.h src/mdadm/volume.c \
	src/mdadm/volume.h
