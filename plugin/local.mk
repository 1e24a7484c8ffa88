plugin_LTLIBRARIES = nbdkit-jbod-plugin.la
nbdkit_jbod_plugin_la_SOURCES = \
	plugin/command_line.c plugin/command_line.h \
	plugin/connection.c plugin/connection.h plugin/export.c plugin/export.h plugin/filters.c \
	plugin/filters.h plugin/follower.c plugin/follower.h \
	plugin/hangup_guard.c plugin/hangup_guard.h \
	plugin/parameters.c plugin/parameters.h plugin/plugin.c plugin/release.c plugin/release.h \
	plugin/report.c plugin/report.h plugin/snapshot_stack.c plugin/snapshot_stack.h \
	plugin/supervisor.c plugin/supervisor.h
nbdkit_jbod_plugin_la_LIBADD = libfreeze.la libcore.la
# nodelete: a name lookup that was given up on may still run when nbdkit unloads the plugin, and
# so may a connection that calls hangup_guard.c when it ends.
nbdkit_jbod_plugin_la_LDFLAGS = -module -avoid-version -shared -Wl,-z,nodelete \
	-export-symbols-regex '^plugin_init$$'
