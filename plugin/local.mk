plugin_LTLIBRARIES = nbdkit-jbod-plugin.la
nbdkit_jbod_plugin_la_SOURCES = \
	plugin/export.c plugin/export.h plugin/parameters.c plugin/parameters.h plugin/plugin.c
nbdkit_jbod_plugin_la_LIBADD = libcore.la
nbdkit_jbod_plugin_la_LDFLAGS = -module -avoid-version -shared -export-symbols-regex '^plugin_init$$'
