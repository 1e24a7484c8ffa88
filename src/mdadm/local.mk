libcore_la_SOURCES += \
	src/mdadm/device.c src/mdadm/device.h src/mdadm/volume.c src/mdadm/volume.h
