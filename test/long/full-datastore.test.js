import { readdirSync, rmSync, statSync } from 'node:fs';
import { expect } from 'chai';
import { MiB } from '../../src/util/units.js';
import { Cluster, places } from '../support/cluster.js';
import { namesIn } from '../support/files.js';
import { fillUp, holds, mountXfs, writeUntilRefused } from '../support/full-storage.js';
import { connectOnce } from '../support/nbd.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const MOUNTS = {
  ext4: (box) => box.mountSmall('slow', '48M'),
  XFS: (box) => mountXfs(box, 'slow', 40),
};

for (const [kind, mount] of Object.entries(MOUNTS)) {
  describe(`a full ${kind} datastore that holds the catalog`, () => {
    let box, cluster;
    eachInSandbox((sandbox) => (box = sandbox));

    /** @param ioTimeout how long a guest takes to be refused, and also how long a handover may take */
    async function start(ids, ioTimeout = '3s', isLocal = false) {
      await mount(box);
      cluster = await Cluster.of(box, ids, {
        catalog: 'slow/.forebay',
        pools: { ssd: { path: 'ssd', capacity: '64M' }, ssd2: { path: 'ssd2', capacity: '64M', local: isLocal } },
        datastores: places({}, 'slow', 'other'),
        ioTimeout,
      });
      await cluster.create('a', 'vm1', 256 * MiB, { datastore: 'slow', pools: ['ssd'] });
    }

    /** The guest writes until both the datastore and its log are full, and then leaves. */
    async function fillFromGuest(id = 'a') {
      const guest = await cluster.connect(id, 'vm1');
      const { failure, written } = await writeUntilRefused(guest, 9);
      expect(failure).to.include({ code: 'ENOSPC' });
      await guest.close();
      await fillUp(box, 'slow');
      return written;
    }

    async function writeAndSnapshot(name, ...writes) {
      await cluster.qemuIo('a', 'vm1', ...writes.map((it) => `write -P ${it}`));
      await cluster.ask('a', { command: 'drain', disk: 'vm1' });
      if (name) await cluster.ask('a', { command: 'createSnapshot', disks: ['vm1'], name });
    }

    const snapshots = async () => (await cluster.record('vm1')).shared.history.snapshots;
    const takenBytes = async (name) => 512 * statSync((await snapshots()).find((it) => it.name === name).path).blocks;

    it('lets a disk on another datastore go on through a new connection, a handover, a restart and a takeover', async () => {
      await start(['a', 'b'], '10s');
      await cluster.create('a', 'vm2', 16 * MiB, { datastore: 'other', pools: ['ssd2'] });
      const written = await fillFromGuest();
      const steps = [
        ['a', () => {}],
        ['b', () => cluster.must('a', 'disk', 'move', 'vm2', '--host', 'b')],
        ['a', () => cluster.must('a', 'disk', 'move', 'vm1', '--host', 'b')],
        ['b', () => cluster.agents.b.stop().then(() => cluster.start('b'))],
        ['b', () => cluster.agents.a.kill()],
        ['a', () => cluster.agents.b.kill().then(() => cluster.start('a'))],
      ];
      for (const [at, [id, step]] of steps.entries()) {
        await step();
        await fillUp(box, 'slow');
        await cluster.qemuIo(id, 'vm2', `read -P ${at} 0 64k`, `write -P ${at + 1} 0 64k`);
        await fillUp(box, 'slow');
      }
      await cluster.must('a', 'drain', 'vm2');
      expect(await holds(await cluster.connect('a', 'vm1'), 9, written)).to.equal(true);
    });

    it('lets a disk in a local pool go on, whose fence files and heartbeats lie in the catalog', async () => {
      await start(['a', 'b'], '10s', true);
      await cluster.create('a', 'vm2', 16 * MiB, { datastore: 'other', pools: ['ssd2'] });
      await cluster.agents.b.stop();
      await fillUp(box, 'slow');
      await cluster.start('b', 'c');
      await fillUp(box, 'slow');
      await cluster.ask('a', { command: 'move', disk: 'vm2', host: 'c' });
      await cluster.qemuIo('c', 'vm2', 'write -P 1 0 64k', 'read -P 1 0 64k');
    });

    it('answers ENOSPC for a disk on another datastore that is tied to the same guest', async () => {
      await start(['a']);
      await cluster.create('a', 'vm2', 256 * MiB, { datastore: 'other', pools: ['ssd2'] });
      for (const disk of ['vm1', 'vm2']) await cluster.ask('a', { command: 'setVm', disk, vm: 'guest' });
      await fillUp(box, 'slow');
      await cluster.qemuIo('a', 'vm1', 'write 0 4M', 'flush');
      const guest = await cluster.connect('a', 'vm2');
      expect((await writeUntilRefused(guest, 1)).failure).to.include({ code: 'ENOSPC' });
      rmSync(box.path('slow/filler'));
      await waitFor('destaging to work again', async () => !(await cluster.disk('a', 'vm1')).destageError);
      await guest.write(0, Buffer.alloc(MiB));
    });

    it("keeps the catalog's reserve through many changes while destaging is being retried", async () => {
      await start(['a', 'b'], '10s');
      await cluster.create('a', 'vm2', 16 * MiB, { datastore: 'other', pools: ['ssd2'] });
      await fillFromGuest();
      for (let round = 0; round < 12; round++)
        for (const disk of ['vm1', 'vm2']) await cluster.ask('a', { command: 'move', disk, host: 'ba'[round % 2] });
      const reserve = box.path('slow/.forebay/test/reserve');
      const bytes = () => readdirSync(reserve).reduce((sum, name) => sum + statSync(`${reserve}/${name}`).size, 0);
      await waitFor('the reserve to be nearly whole', () => bytes() > 3.5 * MiB);
    });

    it('removes the disk that filled it, with its image and its log', async () => {
      await start(['a', 'b']);
      await writeAndSnapshot('s1', '1 0 2M');
      await fillFromGuest();
      await cluster.must('b', 'disk', 'remove', 'vm1', '--delete-image', '--yes');
      expect(readdirSync(box.path('slow')).filter((name) => name.startsWith('vm1'))).to.deep.equal([]);
      expect(namesIn(box.path('ssd/logs')).join()).not.to.include('epoch');
      await cluster.create('a', 'vm1', 16 * MiB, { datastore: 'slow' });
      await cluster.qemuIo('a', 'vm1', 'read -P 0 0 16M', 'write -P 1 0 16M');
      await cluster.must('a', 'drain');
    });

    it('removes a disk whose restore cannot end', async () => {
      await start(['a']);
      await writeAndSnapshot('s1', '1 0 12M');
      await writeAndSnapshot(undefined, '2 0 12M');
      // Enough for the restore to begin, and too little to save what it overwrites.
      await box.must('fallocate', '--length=9M', 'slow/room');
      await fillUp(box, 'slow');
      rmSync(box.path('slow/room'));
      await cluster.ask('a', { command: 'set', disk: 'vm1', mode: 'write-through' });
      const { message } = await failureOf(cluster.ask('a', { command: 'restoreSnapshot', disk: 'vm1', name: 's1' }));
      expect((await cluster.record('vm1')).shared.history.restoring, message).to.be.an('object');
      await cluster.ask('a', { command: 'remove', disk: 'vm1', deleteImage: true });
      expect(readdirSync(box.path('slow')).filter((name) => name.startsWith('vm1'))).to.deep.equal([]);
    });

    it('keeps the disk and its log when it is to be removed without its image', async () => {
      await start(['a']);
      const written = await fillFromGuest();
      const { status, stderr } = await cluster.run('a', 'disk', 'remove', 'vm1');
      expect([status, stderr]).to.satisfy(() => status === 1 && /ENOSPC/.test(stderr), stderr);
      expect(await holds(await cluster.connect('a', 'vm1'), 9, written)).to.equal(true);
    });

    it('moves the disk away with its snapshots, although a deletion waits for space', async () => {
      await start(['a']);
      await writeAndSnapshot('s1', '1 0 4M');
      await writeAndSnapshot('s2', '2 0 1M');
      const written = await fillFromGuest();
      await cluster.must('a', 'snapshot', 'delete', 'vm1@s2', '--yes');
      await cluster.must('a', 'disk', 'move', 'vm1', '--datastore', 'other');
      await cluster.must('a', 'drain');
      await box.must('qemu-io', '-r', '-f', 'raw', '-c', 'read -P 1 0 4M', cluster.uri('a', 'vm1@s1'));
      expect(await holds(await cluster.connect('a', 'vm1'), 9, written)).to.equal(true);
      expect(readdirSync(box.path('slow')).filter((name) => name.startsWith('vm1'))).to.deep.equal([]);
    });

    it('frees what it can of any snapshot that is deleted, and finishes unaided once there is room', async () => {
      await start(['a']);
      await writeAndSnapshot('s1', '1 0 8M');
      await writeAndSnapshot('s2', '2 0 1M');
      // None of what s2 saves is in the file of s1. All of what s3 saves is in that of s2, and some of what s4 saves.
      await writeAndSnapshot('s3', '3 1M 3M');
      await writeAndSnapshot('s4', '4 1M 2M');
      await writeAndSnapshot('s5', '5 2M 4M');
      await box.must('fallocate', '--length=16M', 'slow/room');
      await fillUp(box, 'slow');
      const remove = (name) => cluster.ask('a', { command: 'deleteSnapshot', disk: 'vm1', name });
      const readOldest = () =>
        box.must('qemu-io', '-r', '-f', 'raw', '-c', 'read -P 1 0 8M', cluster.uri('a', 'vm1@s1'));

      expect(await remove('s2')).to.equal(false);
      expect(await remove('s3')).to.equal(true);
      await readOldest();
      await fillUp(box, 'slow');
      await remove('s4');
      await readOldest();
      rmSync(box.path('slow/room'));
      await waitFor('the deletions to end', async () => (await snapshots()).length === 2);
      await readOldest();
    });

    it("frees a deleted snapshot's superseded data for a guest that waits, and the guest goes on", async () => {
      await start(['a']);
      await writeAndSnapshot('s1', '1 0 10M');
      await writeAndSnapshot('s2', '2 0 6M');
      const written = await fillFromGuest();
      expect(await takenBytes('s2')).to.be.above(9 * MiB);
      const destagedBytes = async () => (await cluster.disk('a', 'vm1')).destagedBytes;
      const before = await destagedBytes();
      await cluster.must('a', 'snapshot', 'delete', 'vm1@s2', '--yes');
      await waitFor('destaging to go on', async () => (await destagedBytes()) > before);
      await box.must('qemu-io', '-r', '-f', 'raw', '-c', 'read -P 1 0 10M', cluster.uri('a', 'vm1@s1'));
      await cluster.must('a', 'snapshot', 'delete', 'vm1@s1', '--yes');
      await waitFor('the deletions to end', async () => (await snapshots()).length === 0);
      expect(await holds(await cluster.connect('a', 'vm1'), 9, written)).to.equal(true);
    });

    it('merges a snapshot in little room, while a client reads the one before it', async () => {
      await start(['a']);
      await writeAndSnapshot('s1', '1 0 8M');
      await cluster.ask('a', { command: 'createSnapshot', disks: ['vm1'], name: 's2' });
      await writeAndSnapshot(undefined, '2 0 8M');
      const reader = await cluster.connect('a', 'vm1@s1');
      expect(await holds(reader, 1, 8)).to.equal(true);
      await box.must('fallocate', '--length=2M', 'slow/room');
      await fillUp(box, 'slow');
      await cluster.ask('a', { command: 'deleteSnapshot', disk: 'vm1', name: 's2' });
      rmSync(box.path('slow/room'));
      await waitFor('the deletion to end', async () => {
        expect(await holds(reader, 1, 8)).to.equal(true);
        return (await snapshots()).length === 1;
      });
      await cluster.agents.a.kill();
      await cluster.start('a');
      expect(await holds(await cluster.connect('a', 'vm1@s1'), 1, 8)).to.equal(true);
    });

    it('deletes the mirror that filled it', async () => {
      await start(['a']);
      await cluster.create('a', 'vm2', 256 * MiB, { datastore: 'other', pools: ['ssd2'] });
      await cluster.qemuIo('a', 'vm2', 'write -P 1 0 30M', 'write -P 1 30M 30M');
      await cluster.must('a', 'drain');
      await cluster.ask('a', { command: 'createMirror', disk: 'vm2', name: 'm', datastore: 'slow' });
      await cluster.agents.a.until('the copy failed', () => /cannot keep mirror/.test(cluster.agents.a.stderr));
      await fillUp(box, 'slow');
      await cluster.qemuIo('a', 'vm2', 'write -P 2 0 1M');
      await cluster.ask('a', { command: 'deleteMirror', disk: 'vm2', name: 'm' });
      await cluster.qemuIo('a', 'vm1', 'write -P 1 0 20M');
      await cluster.must('a', 'drain');
    });

    it('lets serve stop and start again, and recover finish once there is room', async () => {
      await mount(box);
      const flags = [
        'slow/vm.raw',
        '--size',
        '256M',
        '--staging',
        'ssd',
        '--staging-size',
        '16M',
        '--io-timeout',
        '1s',
      ];
      await box.must('fallocate', '--length=24M', 'slow/room');
      let server = await box.serve(...flags);
      const { failure, written } = await writeUntilRefused(await connectOnce(box.path('nbd.sock')), 9);
      expect(failure).to.include({ code: 'ENOSPC' });
      for (const signal of ['SIGTERM', 'SIGKILL', 'SIGTERM']) {
        await fillUp(box, 'slow');
        await server.stop(signal);
        await fillUp(box, 'slow');
        server = await box.serve(...flags);
        expect(await holds(await connectOnce(box.path('nbd.sock')), 9, written)).to.equal(true);
      }
      await server.kill();
      rmSync(box.path('slow/room'));
      await box.must(FOREBAY, 'recover', 'slow/vm.raw');
      await box.qemuIo('slow/vm.raw', `read -P 9 0 ${written}M`);
    });
  });
}
