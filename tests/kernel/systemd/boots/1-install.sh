# shellcheck shell=bash
# Installs the packages and their examples, as docs/services.md describes.

quietly dpkg -i /jbod/*.deb
cp "$EXAMPLES"/{server,attach}-data.conf /etc/jbod
quietly systemctl enable --now jbod-server@data
systemctl start jbod-attach@data
quietly mkfs.ext4 -J size=16 /dev/jbod/data 256M
cat "$EXAMPLES/attach-fstab" >>/etc/fstab
systemctl daemon-reload
systemctl start srv-data.mount
quietly jbodctl --device /dev/jbod/data status
