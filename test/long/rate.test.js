import { expect } from 'chai';
import { MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

describe("a cluster's rate", () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const IDS = ['a', 'b', 'c'];

  async function withBacklogs(sizes, settings) {
    const cluster = await Cluster.of(box, IDS, settings);
    for (const [index, id] of IDS.entries()) {
      await cluster.create(id, `vm-${id}`, 64 * MiB);
      await cluster.qemuIo(id, `vm-${id}`, `write 0 ${sizes[index]}M`);
    }
    return cluster;
  }
  const untilTargets = (cluster, expected) =>
    cluster.until('b', `targets of ${expected}`, ({ datastores: [{ hosts }] }) =>
      hosts.every((host, index) => Math.abs(host.targetBytesPerSecond - expected[index]) <= 1),
    );

  it('is the sum of the averages, split among the hosts that have something to destage', async () => {
    const cluster = await withBacklogs([9, 6, 3], { destage: { window: '1d', maxAge: '7d', rejoinSize: '1M' } });
    const total = (18 * MiB) / 86_400;
    await untilTargets(cluster, [total / 3, total / 3, total / 3]);
    await cluster.must('a', 'drain', 'vm-c');
    await untilTargets(cluster, [total / 2, total / 2, 0]);
    await cluster.qemuIo('c', 'vm-c', 'write 0 3M');
    await untilTargets(cluster, Array(3).fill((21 * MiB) / 86_400 / 3));

    await cluster.must('c', 'coordinator', 'set-rate', 'slow', '180kB/min');
    await untilTargets(cluster, [1000, 1000, 1000]);
    await cluster.must('c', 'coordinator', 'set-rate', 'slow', 'auto');
    await untilTargets(cluster, Array(3).fill((21 * MiB) / 86_400 / 3));
  });

  for (const withRedis of [true, false]) {
    it(`stays under maxRate while every host drains, ${withRedis ? 'by the plan' : 'without Redis'}`, async () => {
      const cluster = await withBacklogs([8, 8, 8], { datastores: { slow: { path: 'slow', maxRate: '8M/s' } } });
      if (!withRedis) {
        await cluster.redis.kill();
        for (const id of IDS)
          await cluster.until(id, 'Redis to be missed', (status) => status.datastores[0].hosts.length === 1);
      }
      const startedMs = performance.now();
      await Promise.all(IDS.map((id) => cluster.ask(id, { command: 'drain', disk: `vm-${id}` })));
      // A slow machine only makes this longer.
      expect(performance.now() - startedMs).to.be.above(2500);
    });
  }

  it("shares a small pool's space, so that three floods all get through within it", async () => {
    const cluster = await Cluster.of(box, IDS, { pools: { ssd: { path: 'ssd', capacity: '32M' } } });
    for (const id of IDS) await cluster.create(id, `vm-${id}`, 64 * MiB);
    const job = { rw: 'write', bs: '64k', iodepth: 8, size: '64M', verify: 'crc32c', verify_state_save: 0 };
    await Promise.all(IDS.map((id) => box.fio(cluster.uri(id, `vm-${id}`), job)));
    await waitFor(
      'the pool to hold no more than its capacity',
      async () => parseInt((await box.run('du', '-sm', 'ssd')).stdout, 10) <= 32,
    );
  });
});
