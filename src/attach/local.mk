noinst_LTLIBRARIES += libattach.la libfreeze.la
libattach_la_CPPFLAGS = $(AM_CPPFLAGS) $(NETLINK_CFLAGS) -DPLUGIN_DIR='"$(plugindir)"'
libattach_la_LIBADD = libfreeze.la $(NETLINK_LIBS)
libattach_la_SOURCES = \
	src/attach/alarm.c src/attach/alarm.h src/attach/child.c src/attach/child.h \
	src/attach/client.c src/attach/client.h src/attach/command.c src/attach/command.h \
	src/attach/detach.c src/attach/detach.h src/attach/kernel.c src/attach/kernel.h \
	src/attach/lifecycle.c src/attach/lifecycle.h src/attach/orders.c src/attach/orders.h \
	src/attach/probe.c src/attach/probe.h \
	src/attach/record.c src/attach/record.h src/attach/request.c src/attach/request.h \
	src/attach/resize.c src/attach/resize.h src/attach/shutdown.c src/attach/shutdown.h \
	src/attach/supervisor.c src/attach/supervisor.h src/attach/timer.c src/attach/timer.h \
	src/attach/users.c src/attach/users.h

# The plugin has these too, and no netlink.
libfreeze_la_SOURCES = \
	src/attach/devices.c src/attach/devices.h src/attach/freeze.c src/attach/freeze.h \
	src/attach/freeze_helpers.c src/attach/freeze_helpers.h src/attach/freeze_plan.c \
	src/attach/freeze_plan.h src/attach/mounts.c src/attach/mounts.h src/attach/process.c \
	src/attach/process.h
