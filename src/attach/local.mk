noinst_LTLIBRARIES += libattach.la
libattach_la_CPPFLAGS = $(AM_CPPFLAGS) $(NETLINK_CFLAGS) -DPLUGIN_DIR='"$(plugindir)"'
libattach_la_LIBADD = $(NETLINK_LIBS)
libattach_la_SOURCES = \
	src/attach/alarm.c src/attach/alarm.h src/attach/child.c src/attach/child.h \
	src/attach/client.c src/attach/client.h src/attach/command.c src/attach/command.h \
	src/attach/detach.c src/attach/detach.h src/attach/kernel.c src/attach/kernel.h \
	src/attach/lifecycle.c src/attach/lifecycle.h src/attach/orders.c src/attach/orders.h \
	src/attach/probe.c src/attach/probe.h src/attach/process.c src/attach/process.h \
	src/attach/record.c src/attach/record.h src/attach/request.c src/attach/request.h \
	src/attach/resize.c src/attach/resize.h src/attach/shutdown.c src/attach/shutdown.h \
	src/attach/supervisor.c src/attach/supervisor.h src/attach/timer.c src/attach/timer.h \
	src/attach/users.c src/attach/users.h
