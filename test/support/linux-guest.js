/** A Linux guest under QEMU that writes files to ext4, checks them, prints their sums and powers off. */
import { expect } from 'chai';
import { createHash } from 'node:crypto';
import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { ROOT } from './processes.js';

const FILES = 12;
const MODULES = ['virtio_ring', 'virtio', 'virtio_pci_legacy_dev', 'virtio_pci_modern_dev', 'virtio_pci', 'virtio_blk'];

// With `set -e` a failed mount ends the guest, which would otherwise check its own RAM disk and pass.
const INIT = `#!/bin/busybox sh
set -e
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev
for module in /modules/*; do insmod $module; done
mount -t ext4 -o errors=panic,discard /dev/vda /mnt
for number in $(seq ${FILES}); do
  dd if=/dev/urandom of=/data bs=64k count=$((number * 3)) 2>/dev/null
  echo "$(sha256sum </data | cut -c1-64)  /mnt/file$number" >>/sums
  cp /data /mnt/scrap
  dd if=/data of=/mnt/file$number bs=64k conv=fsync 2>/dev/null
  rm /mnt/scrap
  echo "wrote $number."
done
umount /mnt
mount -t ext4 /dev/vda /mnt
sha256sum -c /sums
cat /sums
umount /mnt
echo ALL WHOLE
poweroff -f
`;

/** Builds an initial RAM disk from the packages that `scripts/setup.sh` unpacked, and returns the kernel's path. */
export async function buildGuest(box) {
  const root = join(ROOT, '.cache/guest');
  const paths = readdirSync(root, { recursive: true }).map((path) => join(root, path));
  for (const directory of ['bin', 'dev', 'mnt', 'modules'])
    mkdirSync(box.path('initrd', directory), { recursive: true });
  copyFileSync(
    paths.find((path) => path.endsWith('bin/busybox')),
    box.path('initrd/bin/busybox'),
  );
  MODULES.forEach((module, index) => {
    // A module that is not there is built into the kernel.
    const path = paths.find((it) => basename(it).startsWith(`${module}.ko`));
    if (path) copyFileSync(path, box.path('initrd/modules', `${index}-${basename(path)}`));
  });
  writeFileSync(box.path('initrd/init'), INIT, { mode: 0o755 });
  await box.must('sh', '-c', 'cd initrd && find . | cpio --quiet -o -H newc >../initrd.cpio');
  return paths.find((path) => basename(path).startsWith('vmlinuz'));
}

export function startGuest(box, kernel, drive, ...more) {
  // On a busy host the guest may see too few timer interrupts while it boots, and would panic without `no_timer_check`.
  const options = 'console=ttyS0 panic=-1 quiet no_timer_check';
  return box.start('qemu-system-x86_64', [
    ...['-nodefaults', '-no-reboot', '-display', 'none', '-serial', 'stdio', '-m', '256', '-drive', drive],
    ...['-kernel', kernel, '-initrd', 'initrd.cpio', '-append', options, ...more],
  ]);
}

/** Checks what the guest printed, and the drained image against that. */
export async function expectFilesWhole(box, image, stdout) {
  expect(stdout)
    .to.include('ALL WHOLE')
    .and.not.match(/I\/O error/);
  await box.must('e2fsck', '-fn', image);
  const sums = [...stdout.matchAll(/^([0-9a-f]{64}) {2}\/mnt(\/file\d+)/gm)];
  expect(sums).to.have.length(FILES);
  for (const [, sum, file] of sums) {
    await box.must('debugfs', '-R', `dump ${file} dumped`, image);
    expect(
      createHash('sha256')
        .update(readFileSync(box.path('dumped')))
        .digest('hex'),
    ).to.equal(sum);
  }
}
