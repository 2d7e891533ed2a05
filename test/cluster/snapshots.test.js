import { expect } from 'chai';
import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { KiB, MiB } from '../../src/util/units.js';
import { Cluster, places } from '../support/cluster.js';
import { buildGuest, startGuest } from '../support/linux-guest.js';
import { eachInSandbox, SHORT_IO_TIMEOUT, waitFor } from '../support/processes.js';

describe('snapshots on real agents', () => {
  let box;
  let cluster;
  eachInSandbox((sandbox) => (box = sandbox));

  const expectOn = (id, name, ...reads) =>
    box.must('qemu-io', '-r', '-f', 'raw', ...reads.flatMap((it) => ['-c', `read -P ${it}`]), cluster.uri(id, name));
  const write = (id, name, ...writes) => cluster.qemuIo(id, name, ...writes.map((it) => `write -P ${it}`));
  const list = async (...disks) => (await cluster.json('a', 'snapshot', 'list', ...disks)).snapshots;
  const take = (disk, name) => cluster.ask('a', { command: 'createSnapshot', disks: [disk], name });
  const differenceFiles = () => readdirSync(box.path('slow')).filter((name) => name.endsWith('.diff'));

  async function expectRefusal(status, text, ...words) {
    const outcome = await cluster.run('a', ...words);
    expect(outcome.stderr).to.include(text);
    expect(outcome.status).to.equal(status);
  }

  async function alone(settings) {
    cluster = new Cluster(box, settings);
    await cluster.start('a');
    await cluster.create('a', 'vm', 16 * MiB, { datastore: Object.keys(cluster.config.datastores)[0] });
  }

  it('are read through any agent, staged and destaged, across a takeover and the deletion of one in the middle', async () => {
    cluster = await Cluster.of(box, ['a', 'b', 'c']);
    await cluster.create('c', 'vm');
    await cluster.must('a', 'disk', 'set', 'vm', '--priority', 'high', '--label', 'team=web');
    for (const number of [1, 2, 3]) {
      await write('c', 'vm', `${number} ${number}M 2M`, `${number} 100 1000`);
      await cluster.must('a', 'snapshot', 'create', 'vm', '--name', `s${number}`);
    }
    await write('c', 'vm', '9 0 8M');
    const expectAll = async (id, numbers) => {
      for (const n of numbers)
        await expectOn(id, `vm@s${n}`, `${n} ${n}M 2M`, '1 1M 1M', `0 ${n + 2}M 1M`, `${n} 100 1000`, '0 0 100');
    };
    expect(differenceFiles()).to.deep.equal([]);
    expect((await list())[0]).to.deep.include({
      state: 'staged',
      generation: 1,
      priority: 'high',
      labels: { team: 'web' },
      sizeBytes: 16 * MiB,
    });
    await expectAll('a', [1, 2, 3]);
    expect((await box.run('qemu-io', '-f', 'raw', '-c', 'write 0 512', cluster.uri('a', 'vm@s1'))).status).to.equal(1);
    expect(await box.must('nbdinfo', '--list', cluster.uri('b', ''))).to.include('export="vm@s2"');

    const reader = await cluster.connect('b', 'vm@s1');
    await reader.read(0, 512);
    await cluster.agents.c.kill();
    expect((await reader.read(MiB, 1))[0]).to.equal(1);
    await cluster.must('a', 'drain');
    await expectAll('b', [1, 2, 3]);
    const before = await list('vm');
    expect(before.map(({ state }) => state)).to.deep.equal(['destaged', 'destaged', 'destaged']);
    expect(before[1].usedBytes).to.be.within(MiB, 1.1 * MiB);

    await expectRefusal(2, 'Add --yes', 'snapshot', 'delete', 'vm@s2');
    await cluster.must('a', 'snapshot', 'delete', 'vm@s2', '--yes');
    expect(differenceFiles()).to.have.length(2);
    await expectAll('a', [1, 3]);
    await expectOn('a', 'vm', '9 0 8M');
    await reader.close();
  });

  it('give the changed extents, also as a dirty bitmap through another agent', async () => {
    cluster = await Cluster.of(box, ['a', 'b']);
    await cluster.create('a', 'vm');
    await write('a', 'vm', '1 0 1M');
    await take('vm', 'one');
    await write('a', 'vm', '2 64k 8k');
    await cluster.must('a', 'drain');
    await write('a', 'vm', '2 2M 512');
    await take('vm', 'two');
    await write('a', 'vm', '3 4M 1M');
    const extents = [
      { offset: 64 * KiB, length: 8 * KiB },
      { offset: 2 * MiB, length: 4 * KiB },
    ];
    expect(await cluster.json('b', 'snapshot', 'diff', 'vm@one', 'vm@two')).to.deep.equal({
      changedBytes: 12 * KiB,
      extents,
    });
    for (const id of ['a', 'b']) {
      const map = JSON.parse(
        await box.must('nbdinfo', '--json', '--map=qemu:dirty-bitmap:one', cluster.uri(id, 'vm@two')),
      );
      expect(map.filter(({ type }) => type === 1).map(({ offset, length }) => ({ offset, length }))).to.deep.equal(
        extents,
      );
    }
  });

  it('are restored only without clients, undone, and cloned, on a disk that has grown', async () => {
    await alone();
    await write('a', 'vm', '1 0 3M');
    await take('vm', 'good');
    await cluster.must('a', 'disk', 'resize', 'vm', '--size', '32M');
    await write('a', 'vm', '2 1M 4M', '2 20M 1M');
    const guest = await cluster.connect('a', 'vm');
    await expectRefusal(1, 'has a client connected', 'snapshot', 'restore', 'vm@good');
    await guest.close();
    const { undo } = await cluster.json('a', 'snapshot', 'restore', 'vm@good');
    await expectOn('a', 'vm', '1 0 3M', '0 3M 29M');
    await cluster.must('a', 'snapshot', 'restore', undo);
    await expectOn('a', 'vm', '1 0 1M', '2 1M 4M', '2 20M 1M');
    await cluster.must('a', 'snapshot', 'clone', 'vm@good', 'twin');
    await write('a', 'twin', '5 0 4k');
    await expectOn('a', 'twin', '1 4k 2M', '0 3M 13M');
    await expectOn('a', 'vm@good', '1 0 3M');
    expect(statSync(box.path('slow/twin.raw')).blocks * 512).to.be.below(4 * MiB);

    await expectRefusal(1, 'has snapshots', 'disk', 'remove', 'vm');
    await cluster.must('a', 'disk', 'remove', 'vm', '--delete-image', '--yes');
    expect(differenceFiles()).to.deep.equal([]);
  });

  it('bring back a moment that has passed, also after a crash, as far as the rewind window reaches', async () => {
    await alone({ destage: { window: '200ms' } });
    await write('a', 'vm', '1 0 1M');
    const tooEarly = new Date(Date.now() - 5000).toISOString();
    await cluster.must('a', 'drain');
    await cluster.must('a', 'disk', 'set', 'vm', '--rewind-window', '10m');
    await write('a', 'vm', '2 0 512k');
    const before = new Date().toISOString();
    await delay(5);
    await write('a', 'vm', '3 0 1M');
    await cluster.agents.a.kill();
    await cluster.start('a');
    await cluster.untilOwned('vm', 'a');
    const { reachesBackTo } = await cluster.json('a', 'disk', 'show', 'vm');
    await expectRefusal(
      1,
      `reaches back to ${reachesBackTo}`,
      'snapshot',
      'create',
      'vm',
      '--name',
      'x',
      '--at',
      tooEarly,
    );
    await cluster.must('a', 'snapshot', 'create', 'vm', '--name', 'rescue', '--at', before);
    await cluster.must('a', 'drain');
    await expectOn('a', 'vm@rescue', '2 0 512k', '1 512k 512k');
    await expectRefusal(1, 'reaches back to', 'snapshot', 'create', 'vm', '--name', 'late', '--at', before);
  });

  it("cut a datastore's disks on three hosts at one point, and keep a guest's disks together", async () => {
    const ids = ['a', 'b', 'c'];
    cluster = await Cluster.of(box, ids);
    for (const id of ids) await cluster.create(id, `d${id}`);
    const clients = await Promise.all(ids.map((id) => cluster.connect(id, `d${id}`)));
    let isOver = false;
    const writing = (async () => {
      for (let turn = 1; !isOver; turn++)
        for (const it of clients) await it.write(0, Buffer.from(new Uint32Array([turn]).buffer));
    })();
    for (let number = 0; number < 8; number++)
      await cluster.ask('b', { command: 'createSnapshot', disks: [], datastore: 'slow', name: `g${number}` });
    isOver = true;
    await writing;
    for (let number = 0; number < 8; number++) {
      const turns = [];
      for (const id of ids) {
        const reader = await cluster.connect('a', `d${id}@g${number}`);
        turns.push((await reader.read(0, 4)).readUInt32LE());
        await reader.close();
      }
      expect(turns[1]).to.be.within(turns[2], turns[0]);
      expect(turns[0] - turns[2]).to.be.within(0, 1);
    }
    const { clockSkewMs } = await cluster.json('a', 'snapshot', 'create', 'da', 'db', '--name', 'past', '--at', 'now');
    expect(clockSkewMs).to.be.a('number');

    await cluster.must('a', 'disk', 'set', 'db', '--vm', 'web', '--priority', 'low');
    await cluster.must('a', 'disk', 'set', 'dc', '--vm', 'web');
    await cluster.must('a', 'disk', 'move', 'dc', '--host', 'a');
    await cluster.must('b', 'disk', 'set', 'dc', '--priority', 'high');
    await Promise.all(clients.map((it) => it.write(0, Buffer.alloc(512))));
    for (const name of ['db', 'dc'])
      expect(await cluster.disk('a', name)).to.include({ owner: 'a', vm: 'web', priority: 'high' });
    const { snapshots } = await cluster.json('c', 'snapshot', 'create', 'db', '--name', 'both');
    expect(snapshots.map((it) => it.export)).to.have.members(['db@both', 'dc@both']);
    await Promise.all(clients.map((it) => it.close()));
  });

  it('of a running Linux guest pass e2fsck after journal replay', async () => {
    const kernel = await buildGuest(box);
    cluster = new Cluster(box, { destage: { window: '2s' } });
    await cluster.start('a');
    await box.must('mkfs.ext4', '-q', 'slow/vm.raw', '128M');
    await cluster.must('a', 'disk', 'add', 'vm', '--image', 'slow/vm.raw');
    const guest = startGuest(
      box,
      kernel,
      `if=virtio,driver=nbd,server.type=unix,server.path=a.sock,export=vm,discard=unmap`,
    );
    for (const number of [3, 7]) {
      await guest.until(`file ${number}`, () => guest.stdout.includes(`wrote ${number}.`), 120_000);
      await take('vm', `s${number}`);
    }
    const { stdout } = await guest.ended;
    await cluster.must('a', 'drain');
    for (const number of [3, 7]) {
      await box.must('nbdcopy', cluster.uri('a', `vm@s${number}`), 'copy.raw');
      expect(await box.must('dumpe2fs', '-h', 'copy.raw')).to.include('needs_recovery');
      await box.must('e2fsck', '-p', '-E', 'journal_only', 'copy.raw');
      await box.must('e2fsck', '-fn', 'copy.raw');
      await box.must('debugfs', '-R', `dump /file${number} dumped`, 'copy.raw');
      expect(stdout).to.include(`${(await box.must('sha256sum', 'dumped')).slice(0, 64)}  /mnt/file${number}`);
    }
  });

  it('harm nothing when the datastore is full, and go on once one is deleted', async () => {
    await box.mountSmall('slow', '48M');
    await alone({ ioTimeout: SHORT_IO_TIMEOUT });
    await write('a', 'vm', '1 0 8M');
    await take('vm', 'one');
    await write('a', 'vm', '2 0 8M');
    await take('vm', 'two');
    await cluster.must('a', 'drain');
    await box.run('dd', 'if=/dev/zero', 'of=slow/filler', 'bs=64k', 'conv=fsync');
    await write('a', 'vm', '3 0 4M');
    await expectRefusal(1, 'is full', 'snapshot', 'create', 'vm', '--name', 'three');
    await expectRefusal(1, 'The datastore is full', 'drain');
    await expectOn('a', 'vm', '3 0 4M', '2 4M 4M');
    await expectOn('a', 'vm@one', '1 0 8M');
    await cluster.must('a', 'snapshot', 'delete', 'vm@one', '--yes');
    await waitFor('a drain', async () => (await cluster.run('a', 'drain')).status === 0);
    await expectOn('a', 'vm@two', '2 0 8M');
  });

  it('are kept by recover and by a salvage, and dropped by a discard if they were staged', async () => {
    await alone();
    const stopAnd = async (...words) => {
      await cluster.agents.a.stop();
      await box.must(
        'node',
        new URL('../../bin/forebay.js', import.meta.url).pathname,
        'recover',
        '--config',
        cluster.file,
        ...words,
      );
      await cluster.start('a');
    };
    for (const [number, words] of [
      [1, []],
      [2, ['--salvage', '--yes', 'vm']],
      [3, ['--discard-staged', '--yes', 'vm']],
    ]) {
      await write('a', 'vm', `${number} 0 1M`);
      await take('vm', `s${number}`);
      await write('a', 'vm', '9 0 2M');
      await stopAnd(...words);
    }
    await expectOn('a', 'vm@s1', '1 0 1M', '0 1M 1M');
    await expectOn('a', 'vm@s2', '2 0 1M', '9 1M 1M');
    await waitFor('the staged one to go', async () => (await list()).length === 2);
  });

  it('are taken on a schedule, which keeps the last few of its own', async () => {
    await alone({ schedules: [{ at: '* * * * * *', snapshot: 'all', keep: { last: 2 } }] });
    await take('vm', 'mine');
    const names = await waitFor('the first ones to expire', async () => {
      const snapshots = await cluster.ask('a', { command: 'listSnapshots', disks: [] });
      // The schedule may have taken some before the one that is to stay, so the count starts from the oldest.
      const haveExpired = snapshots.length === 3 && snapshots[2].generation > snapshots[0].generation + 3;
      return haveExpired && snapshots.map(({ name }) => name);
    });
    expect(names.join()).to.match(/^mine(,auto-\d{8}T\d{6}Z){2}$/);
  });

  it('refuse what cannot be done, and say why', async () => {
    await alone();
    await take('vm', 'one');
    await expectRefusal(1, 'snapshot vm@one exists', 'snapshot', 'create', 'vm', '--name', 'one');
    await expectRefusal(1, 'no disk named other', 'snapshot', 'create', 'vm', 'other', '--name', 'two');
    await expectRefusal(
      1,
      'has not come yet',
      'snapshot',
      'create',
      'vm',
      '--name',
      'two',
      '--at',
      '2999-01-01T00:00Z',
    );
    await expectRefusal(2, 'is not a name', 'snapshot', 'create', 'vm', '--name', '../two');
    await expectRefusal(2, 'name the disks', 'snapshot', 'create', '--name', 'two');
    await expectRefusal(2, 'like vm1@monday', 'snapshot', 'restore', 'vm');
    await expectRefusal(1, 'no snapshot named two', 'snapshot', 'restore', 'vm@two');
    writeFileSync(box.path('slow/taken.raw'), 'mine');
    await expectRefusal(1, 'taken.raw exists', 'snapshot', 'clone', 'vm@one', 'taken');
    expect(await list()).to.have.length(1);
  });

  describe('and mirror pairs', () => {
    // With their speeds given, no probe leaves a file in them at an odd moment.
    const datastores = places({ speed: '1GiB/s' }, 'slow', 'spare');
    const mirrors = async () => (await cluster.json('a', 'mirror', 'list')).mirrors;

    it('copy a disk in use, split it, and resync only what has changed', async () => {
      await alone({ datastores });
      await cluster.must('a', 'disk', 'set', 'vm', '--priority', 'low', '--label', 'team=web');
      const load = box.fio(cluster.uri('a', 'vm'), {
        rw: 'randwrite',
        bs: '16k',
        iodepth: 4,
        size: '8M',
        loops: 8,
        verify: 'crc32c',
        verify_state_save: 0,
      });
      for (const name of ['m', 'n']) await cluster.must('a', 'mirror', 'create', 'vm', '--name', name);
      await load;
      await cluster.must('a', 'disk', 'resize', 'vm', '--size', '24M');
      await write('a', 'vm', '1 20M 1M');
      await cluster.must('a', 'mirror', 'split', 'vm', '--name', 'm');
      await box.must('qemu-img', 'compare', '-f', 'raw', '-F', 'raw', cluster.uri('a', 'vm'), cluster.uri('a', 'vm-m'));
      expect(await cluster.disk('a', 'vm-m')).to.deep.include({
        datastore: 'spare',
        priority: 'low',
        labels: { team: 'web' },
      });
      expect(
        (await mirrors()).map(({ source, generation, state }) => `${source} ${generation} ${state}`),
      ).to.deep.equal(['vm 1 split', 'vm 2 current']);

      await write('a', 'vm', '2 20M 4k');
      await write('a', 'vm-m', '3 0 64k', '3 22M 4k');
      await expectRefusal(2, 'has writes or snapshots of its own', 'mirror', 'resync', 'vm', '--name', 'm');
      await expectOn('a', 'vm-m', '3 0 64k', '1 20M 1M');
      // Neither side has written here, so a resync must not.
      await box.must('dd', 'if=/dev/urandom', 'of=spare/vm-m.raw', 'bs=4k', 'seek=4000', 'count=1', 'conv=notrunc');
      await cluster.must('a', 'mirror', 'resync', 'vm', '--name', 'm', '--yes');
      await cluster.must('a', 'drain');
      await box.must('cmp', 'slow/vm.raw', 'spare/vm-n.raw');
      await box.must('cmp', '-n', String(4000 * 4096), 'slow/vm.raw', 'spare/vm-m.raw');
      await box.must('cmp', '-i', String(4001 * 4096), 'slow/vm.raw', 'spare/vm-m.raw');
      expect((await box.run('cmp', 'slow/vm.raw', 'spare/vm-m.raw')).status).to.equal(1);
      await waitFor('the snapshot of the split to go', async () => (await list()).length === 0);

      await expectRefusal(1, 'is being copied to', 'disk', 'remove', 'vm');
      for (const name of ['m', 'n']) await cluster.must('a', 'mirror', 'delete', 'vm', '--name', name, '--yes');
      expect(readdirSync(box.path('spare'))).to.deep.equal([]);
    });
  });
});
