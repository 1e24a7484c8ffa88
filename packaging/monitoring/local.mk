dist_pkglibexec_SCRIPTS += packaging/monitoring/mail-alert packaging/monitoring/scrub
dist_systemdsystemunit_DATA += packaging/monitoring/jbod-scrub@.timer
monitoringdir = $(docdir)/monitoring
dist_monitoring_DATA = packaging/monitoring/jbod.rules.yml
EXTRA_DIST += packaging/monitoring/jbod-scrub@.service.in packaging/monitoring/jbod.rules.test.yml \
	packaging/monitoring/jbod.rules.weeks.test.yml

scrub_unit = $(DESTDIR)$(systemdsystemunitdir)/jbod-scrub@.service

# Filled in while installing, like the other units.
install-scrub-unit:
	$(MKDIR_P) '$(DESTDIR)$(systemdsystemunitdir)'
	sed -e 's|[@]bindir@|$(bindir)|' -e 's|[@]pkglibexecdir@|$(pkglibexecdir)|' \
	    -e 's|[@]docdir@|$(docdir)|' '$(srcdir)/packaging/monitoring/jbod-scrub@.service.in' \
	    >'$(scrub_unit)'
	chmod 644 '$(scrub_unit)'

uninstall-scrub-unit:
	rm -f '$(scrub_unit)'

.PHONY: install-scrub-unit uninstall-scrub-unit
install-data-local: install-scrub-unit
uninstall-local: uninstall-scrub-unit
