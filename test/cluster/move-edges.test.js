import { expect } from 'chai';
import { mkdirSync, readdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { eachInSandbox } from '../support/processes.js';

describe('moves at the edges, on real agents', () => {
  let box;
  let cluster;
  eachInSandbox((sandbox) => (box = sandbox));

  async function start() {
    cluster = new Cluster(box, { datastores: { slow: { path: 'slow' }, spare: { path: 'spare' } } });
    await cluster.start('a');
  }

  const ask = (command, fields) => cluster.ask('a', { command, disk: 'vm', ...fields });
  const move = (datastore) =>
    ask('moveImage', { datastores: [datastore] }).then(() => ask('awaitMove', { datastores: [datastore] }));

  it('keep the snapshots of an export that becomes a file in a datastore behind a symbolic link', async () => {
    mkdirSync(box.path('mount'));
    symlinkSync('mount', box.path('slow'));
    writeFileSync(box.path('export.raw'), Buffer.alloc(MiB, 1));
    await box.nbdkit('export.sock', 'file', 'export.raw');
    await start();
    await ask('add', { image: box.uri('export.sock'), datastore: 'slow', knownRaw: true });
    await ask('createSnapshot', { disks: ['vm'], name: 's' });
    await cluster.qemuIo('a', 'vm', 'write -P 2 0 64k');
    await ask('drain');
    await move('slow');
    expect(readdirSync(box.path('mount')).filter((it) => it.endsWith('.diff'))).to.have.length(1);
    await box.must('qemu-io', '-r', '-f', 'raw', '-c', 'read -P 1 0 1M', cluster.uri('a', 'vm@s'));
  });

  it('refuse a datastore that is not mounted', async () => {
    await start();
    await cluster.create('a', 'vm', MiB, { datastore: 'slow' });
    await cluster.create('a', 'other', MiB, { datastore: 'spare' });
    renameSync(box.path('spare'), box.path('unmounted'));
    mkdirSync(box.path('spare'));
    expect(await move('spare').catch((error) => error.message)).to.include('not mounted');
    expect(readdirSync(box.path('spare')).filter((it) => it.startsWith('vm'))).to.deep.equal([]);
  });
});
