import { expect } from 'chai';
import { MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { fillUp } from '../support/full-storage.js';
import { eachInSandbox, SHORT_IO_TIMEOUT } from '../support/processes.js';

describe('lack of space, as QEMU sees it', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  async function expectNoSpace(uri, ...commands) {
    const { stdout } = await box.run('qemu-io', '-f', 'raw', ...commands.flatMap((it) => ['-c', it]), uri);
    expect(stdout).to.include('write failed: No space left on device');
  }

  it('is ENOSPC from serve when the log is full and an NBD datastore answers ENOSPC', async () => {
    const failing = ['--filter=error', 'memory', '64M', 'error-pwrite=ENOSPC', 'error-pwrite-rate=1'];
    await box.nbdkit('slow.sock', ...failing);
    await box.serve(
      box.uri('slow.sock'),
      '--staging',
      'ssd',
      '--staging-size',
      '16M',
      '--io-timeout',
      SHORT_IO_TIMEOUT,
    );
    await expectNoSpace(box.uri(), 'write 0 20M');
  });

  it('is ENOSPC through an agent that forwards to the owner of a write-through disk', async () => {
    await box.mountSmall('slow', '16M');
    const cluster = await Cluster.of(box, ['a', 'b'], { ioTimeout: SHORT_IO_TIMEOUT });
    await cluster.create('a', 'vm1', 16 * MiB);
    await cluster.ask('a', { command: 'set', disk: 'vm1', mode: 'write-through' });
    await cluster.qemuIo('b', 'vm1', 'write 0 4k');
    await cluster.ask('a', { command: 'move', disk: 'vm1', host: 'a' });
    await fillUp(box, 'slow');
    await expectNoSpace(cluster.uri('b', 'vm1'), 'write 1M 64k');
    expect((await cluster.record('vm1')).owner.host).to.equal('a');
  });
});
