<group id="db">
  <primitive id="db-volume" class="ocf" provider="jbod" type="volume">
    <instance_attributes id="db-volume-parameters">
      <nvpair id="db-volume-name" name="volume" value="db"/>
    </instance_attributes>
    <operations>
      <op id="db-volume-start" name="start" interval="0" timeout="90s"/>
      <op id="db-volume-stop" name="stop" interval="0" timeout="120s"/>
      <op id="db-volume-monitor" name="monitor" interval="10s" timeout="40s"/>
    </operations>
  </primitive>
  <primitive id="db-files" class="ocf" provider="heartbeat" type="Filesystem">
    <instance_attributes id="db-files-parameters">
      <nvpair id="db-files-device" name="device" value="/dev/jbod/db"/>
      <nvpair id="db-files-directory" name="directory" value="/srv/db"/>
      <nvpair id="db-files-fstype" name="fstype" value="ext4"/>
    </instance_attributes>
    <operations>
      <op id="db-files-start" name="start" interval="0" timeout="120s"/>
      <op id="db-files-stop" name="stop" interval="0" timeout="180s"/>
      <op id="db-files-monitor" name="monitor" interval="20s" timeout="120s"/>
    </operations>
  </primitive>
</group>
