dist_pkglibexec_SCRIPTS += packaging/monitoring/mail-alert packaging/monitoring/scrub \
	packaging/monitoring/pool-metrics
dist_systemdsystemunit_DATA += packaging/monitoring/jbod-scrub@.timer \
	packaging/monitoring/jbod-pool-scrub.timer packaging/monitoring/jbod-pool-metrics.timer
monitoringdir = $(docdir)/monitoring
dist_monitoring_DATA = packaging/monitoring/jbod.rules.yml
monitoring_units = jbod-scrub@.service jbod-pool-scrub.service jbod-pool-metrics.service
EXTRA_DIST += packaging/monitoring/jbod-scrub@.service.in \
	packaging/monitoring/jbod-pool-scrub.service.in \
	packaging/monitoring/jbod-pool-metrics.service.in packaging/monitoring/jbod.rules.test.yml \
	packaging/monitoring/jbod.rules.weeks.test.yml packaging/monitoring/jbod.rules.pool.test.yml

# Filled in while installing, like the other units.
install-monitoring-units:
	$(MKDIR_P) '$(DESTDIR)$(systemdsystemunitdir)'
	for unit in $(monitoring_units); do \
	  target='$(DESTDIR)$(systemdsystemunitdir)'/$$unit; \
	  sed -e 's|[@]bindir@|$(bindir)|' -e 's|[@]pkglibexecdir@|$(pkglibexecdir)|' \
	      -e 's|[@]docdir@|$(docdir)|' \
	      "$(srcdir)/packaging/monitoring/$$unit.in" >"$$target" && chmod 644 "$$target" || exit; \
	done

uninstall-monitoring-units:
	for unit in $(monitoring_units); do rm -f '$(DESTDIR)$(systemdsystemunitdir)'/$$unit; done

.PHONY: install-monitoring-units uninstall-monitoring-units
install-data-local: install-monitoring-units
uninstall-local: uninstall-monitoring-units
