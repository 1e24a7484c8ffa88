dist_systemdsystemunit_DATA += packaging/schedules/jbod-snapshot@.timer \
	packaging/schedules/jbod-backup@.timer
dist_example_DATA += packaging/schedules/snapshot-db.conf packaging/schedules/backup-db.conf
schedule_units = jbod-snapshot@.service jbod-backup@.service
EXTRA_DIST += packaging/schedules/jbod-snapshot@.service.in \
	packaging/schedules/jbod-backup@.service.in

# Filled in while installing, like the other units.
install-schedule-units:
	$(MKDIR_P) '$(DESTDIR)$(systemdsystemunitdir)'
	for unit in $(schedule_units); do \
	  target='$(DESTDIR)$(systemdsystemunitdir)'/$$unit; \
	  sed -e 's|[@]bindir@|$(bindir)|' -e 's|[@]docdir@|$(docdir)|' \
	      "$(srcdir)/packaging/schedules/$$unit.in" >"$$target" && chmod 644 "$$target" || exit; \
	done

uninstall-schedule-units:
	for unit in $(schedule_units); do rm -f '$(DESTDIR)$(systemdsystemunitdir)'/$$unit; done

.PHONY: install-schedule-units uninstall-schedule-units
install-data-local: install-schedule-units
uninstall-local: uninstall-schedule-units
