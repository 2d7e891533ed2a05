import { expect } from 'chai';
import { connect } from 'node:net';
import { Cluster } from '../support/cluster.js';
import { buildGuest, expectFilesWhole, startGuest } from '../support/linux-guest.js';
import { eachInSandbox } from '../support/processes.js';

describe('a Linux guest in a cluster', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('is migrated live to another agent while it writes, and its disk follows', async () => {
    const [cluster, kernel] = await Promise.all([Cluster.of(box, ['a', 'b']), buildGuest(box)]);
    await box.must('mkfs.ext4', '-q', 'slow/vm.raw', '128M');
    await cluster.must('a', 'disk', 'add', 'vm', '--image', 'slow/vm.raw');
    // No reconnect-delay, so that a connection that is closed by mistake fails the guest.
    const drive = (id) =>
      `if=virtio,driver=nbd,server.type=unix,server.path=${id}.sock,export=vm,discard=unmap,throttling.iops-write=25`;
    const source = startGuest(box, kernel, drive('a'), '-monitor', 'unix:monitor.sock,server,nowait');
    const destination = startGuest(box, kernel, drive('b'), '-incoming', 'unix:migration.sock');
    await source.until('its first file', () => source.stdout.includes('wrote 1.'), 120_000);
    expect(await cluster.disk('b', 'vm')).to.include({ owner: 'a', connections: 2 });

    const monitor = connect(box.path('monitor.sock'))
      .on('error', () => {})
      .resume();
    monitor.write(
      'migrate_set_parameter downtime-limit 2000\nmigrate_set_parameter max-bandwidth 4G\nmigrate -d unix:migration.sock\n',
    );
    const { stdout } = await destination.ended;
    monitor.destroy();
    expect(stdout).to.include('wrote 12.');
    await cluster.untilOwned('vm', 'b');
    await cluster.must('a', 'drain');
    await expectFilesWhole(box, 'slow/vm.raw', source.stdout + stdout);
  });
});
