import { expect } from 'chai';
import { Cluster, places } from '../support/cluster.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

describe('a name that one command prints', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('is accepted by the others, for the snapshots and disks that an agent names after the longest names', async () => {
    const cluster = new Cluster(box, { datastores: places({ speed: '1GiB/s' }, 'slow', 'other') });
    await cluster.start('a');
    const [disk, mirror, snapshot] = ['d'.repeat(23), 'm'.repeat(40), 's'.repeat(64)];
    await cluster.create('a', disk, 2 ** 20);
    await cluster.must('a', 'mirror', 'create', disk, '--name', mirror);
    const [{ disk: copy }] = (await cluster.json('a', 'mirror', 'split', disk, '--name', mirror)).mirrors;
    await cluster.must('a', 'snapshot', 'create', copy, '--name', snapshot);
    await cluster.must('a', 'snapshot', 'restore', `${copy}@${snapshot}`);
    const { snapshots } = await cluster.json('a', 'snapshot', 'list');
    expect(snapshots.map(({ name }) => name.slice(0, 5))).to.eql(['split', 'split', 'sssss', 'befor']);
    for (const { export: name } of snapshots) {
      await box.must('nbdinfo', '--size', cluster.uri('a', name));
      await cluster.must('a', 'snapshot', 'diff', name, name);
    }
    await cluster.must('a', 'drain', copy);
    await box.must(FOREBAY, 'log', 'verify', '--config', cluster.file, copy);
  });
});
