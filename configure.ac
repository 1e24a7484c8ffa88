AC_INIT([nbdkit-jbod], [1.3.0])
AC_CONFIG_SRCDIR([plugin/plugin.c])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([m4])
AM_INIT_AUTOMAKE([1.16 foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])
m4_pattern_forbid([^AX_(PTHREAD|APPEND_COMPILE_FLAGS)$], [install autoconf-archive, then run autoreconf again])

AC_PROG_CC
AC_SYS_LARGEFILE
AC_CHECK_TOOL([OBJCOPY], [objcopy], [objcopy])
AM_PROG_AR
LT_INIT([disable-static])
AX_PTHREAD([], [AC_MSG_ERROR([POSIX threads are required])])
AC_CHECK_FUNC([pwritev2], [], [AC_DEFINE([LACKS_PWRITEV2])])
AC_CHECK_FUNC([renameat2], [], [AC_DEFINE([LACKS_RENAMEAT2])])
AC_CHECK_FUNC([statx], [], [AC_DEFINE([LACKS_STATX])])

AX_APPEND_COMPILE_FLAGS([-std=c11 -Wall -Wextra -Wshadow -Wformat=2 -Wno-format-nonliteral dnl
-Wstrict-prototypes], [WARN_CFLAGS])
AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat warnings as errors])])
AS_IF([test "x$enable_werror" = xyes], [WARN_CFLAGS="$WARN_CFLAGS -Werror"])
AC_SUBST([WARN_CFLAGS])

PKG_CHECK_MODULES([NBDKIT], [nbdkit >= 1.30])
PKG_CHECK_MODULES([DEPS], [gnutls >= 3.6.5 libnbd >= 1.4 libxxhash >= 0.8 json-c >= 0.14])
PKG_CHECK_MODULES([NETLINK], [libnl-genl-3.0])
PKG_CHECK_MODULES([CRITERION], [criterion], [have_criterion=yes], [have_criterion=no])
AM_CONDITIONAL([HAVE_CRITERION], [test "x$have_criterion" = xyes])

JBOD_PLUGIN_DIR

dnl systemd, udev and bash-completion all search /usr/local as well as /usr.
AC_ARG_WITH([systemdsystemunitdir],
  [AS_HELP_STRING([--with-systemdsystemunitdir=DIR],
    [where to install the units @<:@PREFIX/lib/systemd/system@:>@])],
  [], [with_systemdsystemunitdir='${prefix}/lib/systemd/system'])
AS_CASE([$with_systemdsystemunitdir],
  [yes|no], [AC_MSG_ERROR([--with-systemdsystemunitdir needs a directory])])
AC_SUBST([systemdsystemunitdir], [$with_systemdsystemunitdir])
AC_ARG_WITH([udevrulesdir],
  [AS_HELP_STRING([--with-udevrulesdir=DIR],
    [where to install the udev rule @<:@PREFIX/lib/udev/rules.d@:>@])],
  [], [with_udevrulesdir='${prefix}/lib/udev/rules.d'])
AS_CASE([$with_udevrulesdir], [yes|no], [AC_MSG_ERROR([--with-udevrulesdir needs a directory])])
AC_SUBST([udevrulesdir], [$with_udevrulesdir])
AC_ARG_WITH([ocfdir],
  [AS_HELP_STRING([--with-ocfdir=DIR],
    [OCF_ROOT, for the resource agent; Pacemaker's is /usr/lib/ocf @<:@PREFIX/lib/ocf@:>@])],
  [], [with_ocfdir='${prefix}/lib/ocf'])
AS_CASE([$with_ocfdir], [yes|no], [AC_MSG_ERROR([--with-ocfdir needs a directory])])
AC_SUBST([ocfdir], [$with_ocfdir])
AC_PATH_PROG([LDCONFIG], [ldconfig], [:], [$PATH:/sbin:/usr/sbin])

AC_CONFIG_FILES([Makefile src/classic/libjbod.pc])
AC_OUTPUT
