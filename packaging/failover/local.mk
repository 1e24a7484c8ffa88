agentdir = $(ocfdir)/resource.d/jbod
dist_agent_SCRIPTS = packaging/failover/volume
dist_pkglibexec_SCRIPTS += packaging/failover/stand-by
dist_example_DATA += packaging/failover/pacemaker-group.xml packaging/failover/standby-wait.conf \
	packaging/failover/standby-fstab
EXTRA_DIST += packaging/failover/jbod-standby@.service.in

standby_unit = $(DESTDIR)$(systemdsystemunitdir)/jbod-standby@.service

# Filled in while installing, like the other units.
install-standby-unit:
	$(MKDIR_P) '$(DESTDIR)$(systemdsystemunitdir)'
	sed -e 's|[@]bindir@|$(bindir)|' -e 's|[@]pkglibexecdir@|$(pkglibexecdir)|' \
	    -e 's|[@]docdir@|$(docdir)|' '$(srcdir)/packaging/failover/jbod-standby@.service.in' \
	    >'$(standby_unit)'
	chmod 644 '$(standby_unit)'

uninstall-standby-unit:
	rm -f '$(standby_unit)'

.PHONY: install-standby-unit uninstall-standby-unit
install-data-local: install-standby-unit
uninstall-local: uninstall-standby-unit
