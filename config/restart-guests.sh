#!/bin/sh
# An onHostFailure hook for libvirt: starts a failed host's guests on this host.
# It takes each guest's domain to be defined on every host, under the name of its first disk.
set -eu
failed=$1

# A host that only lost its storage or its agent still runs its guests, and a guest must never run twice.
# Supply this program. It must succeed only once the host is off.
/usr/local/sbin/power-off-host "$failed"

# The other arguments are the orphaned disks. This variable has those that were last written through the failed host,
# which includes guests that were shut down there on purpose.
for disk in $FOREBAY_GUEST_DISKS; do
  if [ "$(virsh domstate "$disk" 2>/dev/null)" = 'shut off' ]; then virsh start "$disk" || status=1; fi
done
exit "${status:-0}"
