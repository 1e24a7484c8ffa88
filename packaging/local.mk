dist_man_MANS = plugin/nbdkit-jbod-plugin.1 src/jbod_server/jbod_server.1 src/jbodctl/jbodctl.1 \
	src/tester/jbod-tester.1 src/classic/libjbod.3
doc_DATA = README.md

exampledir = $(docdir)/examples
dist_example_DATA = packaging/examples/server-data.conf packaging/examples/export-data.conf \
	packaging/examples/nbd-client.conf packaging/examples/nbdtab packaging/examples/fstab \
	packaging/examples/attach-data.conf packaging/examples/attach-fstab \
	packaging/examples/pool-server.conf packaging/examples/pool-server.access \
	packaging/examples/pool.conf packaging/examples/volume-fstab

completiondir = $(datadir)/bash-completion/completions
dist_completion_DATA = packaging/completion/jbod_server packaging/completion/jbodctl \
	packaging/completion/jbod-tester

dist_pkglibexec_SCRIPTS = packaging/systemd/await-servers packaging/systemd/release-devices \
	packaging/systemd/release-attachment packaging/systemd/start-export \
	packaging/systemd/await-volume packaging/systemd/pool-keys
dist_udevrules_DATA = packaging/systemd/60-jbod.rules
dist_systemdsystemunit_DATA = packaging/systemd/jbod-servers.target
unit_templates = jbod-server@.service jbod-export@.service jbod-attach@.service \
	jbod-pool-server.service
EXTRA_DIST += packaging/systemd/jbod-server@.service.in packaging/systemd/jbod-export@.service.in \
	packaging/systemd/jbod-attach@.service.in packaging/systemd/sandbox.conf \
	packaging/systemd/jbod-pool-server.service.in

# Filled in while installing, so that they follow "make install prefix=DIR" too.
install-units:
	$(MKDIR_P) '$(DESTDIR)$(systemdsystemunitdir)'
	for unit in $(unit_templates); do \
	  target='$(DESTDIR)$(systemdsystemunitdir)'/$$unit; \
	  sed -e 's|[@]bindir@|$(bindir)|' -e 's|[@]pkglibexecdir@|$(pkglibexecdir)|' \
	      -e 's|[@]plugindir@|$(plugindir)|' -e 's|[@]docdir@|$(docdir)|' \
	      -e '/^[@]sandbox@$$/{r $(srcdir)/packaging/systemd/sandbox.conf' -e 'd;}' \
	      "$(srcdir)/packaging/systemd/$$unit.in" >"$$target" && chmod 644 "$$target" || exit; \
	done

# In a folder of their own, which keeps the README's links working.
doc_pages = $(srcdir)/docs/*.md $(srcdir)/docs/*.svg

install-pages:
	$(MKDIR_P) '$(DESTDIR)$(docdir)/docs'
	for page in $(doc_pages); do \
	  test ! -f "$$page" || $(INSTALL_DATA) "$$page" '$(DESTDIR)$(docdir)/docs' || exit; \
	done

.PHONY: install-units install-pages
install-data-local: install-units install-pages

# The loader finds /usr/local/lib only through its cache, which libtool does not refresh.
refresh_loader_cache = \
	if test -z '$(DESTDIR)' && test "$$(id -u)" = 0 && \
	   $(LDCONFIG) -NXv 2>/dev/null | grep -q '^$(libdir):'; then $(LDCONFIG); fi

install-exec-hook:
	$(refresh_loader_cache)

# Nothing links against a plugin, so its libtool archive has no use.
install-data-hook:
	rm -f '$(DESTDIR)$(plugindir)/nbdkit-jbod-plugin.la'
	@test '$(plugindir)' = '$(nbdkit_plugindir)' || \
	  echo "nbdkit looks only in $(nbdkit_plugindir), so in place of 'nbdkit jbod' run" \
	       "'nbdkit $(plugindir)/nbdkit-jbod-plugin.so'."

uninstall-hook:
	rm -f '$(DESTDIR)$(plugindir)/nbdkit-jbod-plugin.so'
	for unit in $(unit_templates); do rm -f '$(DESTDIR)$(systemdsystemunitdir)'/$$unit; done
	for page in $(doc_pages); do rm -f '$(DESTDIR)$(docdir)/docs'/"$${page##*/}"; done
	$(refresh_loader_cache)
