dnl JBOD_PLUGIN_DIR sets plugindir. "nbdkit jbod" looks in one folder only, so that is the default.
dnl A prefix of the user's own keeps every file beneath it, unless nbdkit's folder is there too.
AC_DEFUN([JBOD_PLUGIN_DIR], [
  AC_ARG_WITH([plugindir],
    [AS_HELP_STRING([--with-plugindir=DIR], [where to install the nbdkit plugin])],
    [plugindir=$withval],
    [plugindir=`$PKG_CONFIG --variable=plugindir nbdkit`
     AS_CASE([$prefix:$plugindir],
       [NONE:/*], [],
       [*:"${prefix%/}"/*], [],
       [plugindir='${libdir}/nbdkit/plugins'])])
  AC_SUBST([plugindir])
])
