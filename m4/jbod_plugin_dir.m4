dnl JBOD_PLUGIN_DIR sets plugindir. "nbdkit jbod" looks in one folder only, so that is the default.
dnl A prefix of the user's own keeps every file beneath it, unless nbdkit's folder is there too.
AC_DEFUN([JBOD_PLUGIN_DIR], [
  nbdkit_plugindir=`$PKG_CONFIG --variable=plugindir nbdkit`
  AC_ARG_WITH([plugindir],
    [AS_HELP_STRING([--with-plugindir=DIR], [where to install the nbdkit plugin])],
    [plugindir=$withval],
    [AS_CASE([$prefix:$nbdkit_plugindir],
       [NONE:/* | *:"${prefix%/}"/*], [plugindir=$nbdkit_plugindir],
       [plugindir='${libdir}/nbdkit/plugins'])])
  AS_CASE([$plugindir], [yes|no], [AC_MSG_ERROR([--with-plugindir needs a directory])])
  AC_SUBST([plugindir])
  AC_SUBST([nbdkit_plugindir])
])
