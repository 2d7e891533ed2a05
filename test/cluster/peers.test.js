import { expect } from 'chai';
import { readFileSync, rmSync } from 'node:fs';
import { Cluster, startRedis } from '../support/cluster.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

describe('a disk on local pools with two copies', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it("is read back on the other host after its owner's agent is killed and its SSD is wiped", async () => {
    const cluster = new Cluster(box, {
      redis: (await startRedis(box)).url,
      pools: { nvme: { path: 'nvme', capacity: '128M', local: true } },
      copies: 2,
      // No replica is given up for being slow, and nothing is destaged.
      ioTimeout: '2m',
      mirror: { timeout: '1m' },
      destage: { window: '7d' },
    });
    await cluster.start('a', 'b');
    await cluster.create('a', 'vm');
    await waitFor('two whole replicas', async () => {
      const { replicas, mode } = await cluster.disk('a', 'vm');
      return mode === 'write-back' && replicas?.filter(({ state }) => state === 'whole').length === 2;
    });
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 8M', 'write -P 2 4k 4k', 'write -z 1M 64k', 'write -P 3 15M 4k');

    await cluster.agents.a.kill();
    // The hosts share this machine, but each keeps its replicas in a folder of its own.
    rmSync(box.path('nvme/copies/test/a'), { recursive: true });
    expect(readFileSync(box.path('slow/vm.raw')).includes(3)).to.equal(false);
    const reads = ['1 0 4k', '2 4k 4k', '1 8k 1016k', '0 1M 64k', '1 1088k 7104k', '0 8M 7M', '3 15M 4k'];
    await cluster.qemuIo('b', 'vm', ...reads.map((it) => `read -P ${it}`));
  });
});
