import { expect } from 'chai';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ZEROES } from '../../src/io/buffers.js';
import { makeDurableDirectory } from '../../src/io/files.js';
import { createEpoch, closeEpoch, reserveForNextEpoch } from '../../src/log/epoch.js';
import { START_OF_LOG } from '../../src/log/layout.js';
import { isUnfenced, overwriteFence } from '../../src/log/lease.js';
import { readRegister } from '../../src/log/register.js';
import { DirectoryPool } from '../../src/storage/directory-pool.js';
import { errorCode, ignore } from '../../src/util/errors.js';
import { MiB } from '../../src/util/units.js';
import { admit, beginLog, blocksOf, EPOCH_NAME, HoldingHost, readBlock, SETTINGS } from '../support/peers.js';
import { eachInSandbox, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const KINDS = {
  'a directory': (host) => new DirectoryPool({ env: host.env, path: host.pool.path, capacity: 16 * MiB }, SETTINGS),
  "a peer's pool": (host, from) => host.reach({ from }),
};

const codeOf = async (call) => errorCode(await failureOf(call));
const expectBlock = async (file, fill, position) =>
  expect((await readBlock(file, position)).equals(blocksOf(fill)), `a block of ${fill}`).to.equal(true);

for (const [kind, reach] of Object.entries(KINDS)) {
  describe(`the replica of a log in ${kind}`, () => {
    let box, host, identity, pool, log;
    eachInSandbox((sandbox) => (box = sandbox));
    beforeEach(async () => {
      host = await HoldingHost.start(box);
      identity = await admit(host.pool);
      log = await beginLog((pool = reach(host, 'a')), identity);
      box.defer(() => Promise.all([log.fence.close(), log.segment.close()]));
    });
    const stored = (...names) => join(host.pool.locate(log.replica).directory, ...names);
    const bySuccessor = () => reach(host, 'c').locate({ ...identity, ...log.replica });

    async function open(name, mode) {
      const file = await log.files.open(log.path(name), mode);
      box.defer(() => file.close());
      return file;
    }

    async function seal() {
      const { files, directory } = bySuccessor();
      await overwriteFence(await files.open(join(directory, EPOCH_NAME, 'fence'), 'update'));
    }

    it('stores the same files, with writes of any size and in any order', async () => {
      const large = blocksOf('large ', 4 * MiB + 8192);
      const { segment } = log;
      await Promise.all([segment.write(large, 8192), segment.write(blocksOf('second'), 4096)]);
      await segment.write(ZEROES.subarray(0, 4096), 0);
      const expected = Buffer.concat([Buffer.alloc(4096), blocksOf('second'), large]);
      const found = blocksOf(1, await segment.size());
      await segment.read(found, 0);
      expect(found.equals(expected)).to.equal(true);
      expect(readFileSync(stored(EPOCH_NAME, '00000001.seg')).equals(expected)).to.equal(true);
    });

    it('allocates, fills and syncs a segment, and empties one that is created again', async () => {
      const created = await open('00000002.seg', 'create');
      if (await created.allocate(65_536)) expect(await created.size()).to.equal(65_536);
      const filled = await open('00000002.seg', 'fill');
      await filled.write(ZEROES.subarray(0, 65_536), 0);
      await filled.sync();
      await expectBlock(await open('00000002.seg', 'read'), 0, 61_440);
      await expectBlock(await open('00000001.seg', 'update'), 'first');
      expect(await (await open('00000001.seg', 'create')).size()).to.equal(0);
    });

    it("holds an epoch's registers, fence and reserve", async () => {
      const { directory, files } = pool.locate({ ...identity, logId: 'e'.repeat(32) });
      const own = { directory, diskId: 'd'.repeat(32), epochs: [] };
      const recovered = { segments: [], end: START_OF_LOG, checkpoint: START_OF_LOG, issued: START_OF_LOG };
      const lease = { timeoutMs: 1000, onFenced: ignore };
      const begun = await createEpoch({ ...host.env, files }, own, 7, 16 * MiB, recovered, lease);
      await reserveForNextEpoch(files, own, begun.epoch);
      await begun.lease.held();
      expect(await isUnfenced(files, own, begun.epoch)).to.equal(true);
      expect(await readRegister(files, own, begun.epoch, 'checkpoint')).to.deep.equal(START_OF_LOG);
      const [name] = await files.list(directory);
      expect(await files.list(join(directory, name))).to.have.members(
        'head checkpoint issued fence reserve'.split(' '),
      );
      await closeEpoch(begun);
      await waitFor('its files to be closed', () => host.openFiles === 2);
    });

    it('lists, renames and removes, up to the whole log', async () => {
      const { directory, files, path } = log;
      const draft = `00000002.seg.${'f'.repeat(32)}.part`;
      await open(draft, 'create');
      expect(await files.list(path())).to.have.members(['fence', '00000001.seg', draft]);
      await files.rename(path(draft), path('00000002.seg'));
      await files.syncDirectory(path());
      for (let times = 0; times < 2; times++) await files.remove(path('00000001.seg'));
      expect(await files.list(path())).to.have.members(['fence', '00000002.seg']);
      await makeDurableDirectory(files, join(directory, 'epoch-2-22222222'));
      await files.remove(join(directory, 'epoch-2-22222222'));
      expect(await files.list(directory)).to.deep.equal([EPOCH_NAME]);
      expect(await files.freeBytes(directory)).to.be.above(0);
      await files.remove(directory);
      expect(existsSync(stored())).to.equal(false);
    });

    it('fails with the codes that the log acts on', async () => {
      const { directory, files, path, segment } = log;
      for (const mode of ['read', 'update', 'fill'])
        expect(await codeOf(files.open(path('head'), mode))).to.equal('ENOENT');
      expect(await codeOf(files.list(join(directory, 'epoch-2-22222222')))).to.equal('ENOENT');
      expect(await codeOf(readBlock(segment, 4096))).to.equal('EIO');
      host.before = () => Promise.reject(Object.assign(new Error('full'), { code: 'ENOSPC' }));
      expect(await codeOf(segment.write(blocksOf('more'), 4096))).to.equal('ENOSPC');
      host.before = ignore;
    });

    it('keeps an open file through a rename and a lost connection', async () => {
      const { files, path, segment } = log;
      await files.rename(path('00000001.seg'), path('00000005.seg'));
      await open('00000001.seg', 'create');
      await segment.write(blocksOf('renamed'), 4096);
      await host.cut();
      await segment.write(blocksOf('again'), 8192);
      const found = await open('00000005.seg', 'read');
      for (const [at, fill] of ['first', 'renamed', 'again'].entries()) await expectBlock(found, fill, at * 4096);
    });

    it('fails its check in another pool, when it is unknown, and when the pool was wiped', async () => {
      const problem = async (replica) => (await failureOf(pool.check(replica))).message;
      await pool.check(log.replica);
      expect(await problem({ ...log.replica, id: '0'.repeat(32) })).to.include('holds a different pool');
      expect(await problem({ ...log.replica, logId: '0'.repeat(32) })).to.include('is gone');
      rmSync(host.pool.path, { recursive: true });
      expect(await problem(log.replica)).to.include('not mounted or was wiped');
    });

    it('is released only in its own pool, and then fails its check and renews no lease', async () => {
      expect(await pool.release({ ...log.replica, id: '0'.repeat(32) })).to.equal(true);
      await pool.check(log.replica);
      for (let times = 0; times < 2; times++) expect(await reach(host, 'c').release(log.replica)).to.equal(true);
      expect((await failureOf(pool.check(log.replica))).message).to.include('stale copy');
      await expectBlock(log.fence, 0);
      expect(existsSync(stored(EPOCH_NAME))).to.equal(false);
      expect(await codeOf(log.files.open(log.path('00000002.seg'), 'create'))).to.be.oneOf(['ENOENT', 'EROFS']);
    });

    it('shows its owner the seal, also after a restart of its host', async () => {
      await seal();
      await expectBlock(log.fence, 0);
      await host.restart();
      await expectBlock(log.fence, 0);
    });

    if (kind === 'a directory') return;

    async function expectNoChanges() {
      const { directory, files, path, segment } = log;
      const changes = [
        () => segment.write(blocksOf('late'), 0),
        () => segment.write(ZEROES.subarray(0, 4096), 0),
        () => segment.allocate(8192),
        () => files.open(path('00000001.seg'), 'create'),
        () => files.rename(path('00000001.seg'), path('00000002.seg')),
        () => files.remove(path('00000001.seg')),
        () => files.remove(directory),
        () => files.makeDirectory(path()),
      ];
      for (const change of changes) expect(await codeOf(change()), String(change)).to.be.oneOf(['EROFS', 'ESTALE']);
    }

    it("refuses a sealed owner's changes after a second, and after a restart", async () => {
      await seal();
      await host.pass(1000);
      await expectNoChanges();
      await host.restart();
      await expectNoChanges();
      await expectBlock(log.segment, 'first');
      await overwriteFence(log.fence);
    });

    const endings = {
      released: () => host.pool.release(log.replica),
      wiped: () => rmSync(stored(), { recursive: true }),
    };
    for (const [ending, end] of Object.entries(endings)) {
      it(`refuses appends and renewals once it is ${ending}`, async () => {
        await end();
        await host.pass(1000);
        await expectNoChanges();
        await host.restart();
        await expectNoChanges();
        expect(await failureOf(readBlock(log.fence))).to.include({ errno: -116 });
      });
    }

    /** The first change hangs on the holder while its connection is lost. The second is sent meanwhile. */
    async function overtake(call, first, second) {
      let isFirst = true;
      const stalled = host.stall((name) => name === call && isFirst && !(isFirst = false));
      const lost = failureOf(first());
      await waitFor('the first change to hang', () => stalled.calls.length > 0);
      await host.cut();
      expect(errorCode(await lost)).to.equal('EHOSTUNREACH');
      const later = second();
      // Meanwhile the holder has time to do as much for another host.
      await beginLog(host.reach({ from: 'c' }), identity);
      stalled.end();
      await later;
      await waitFor('the old files to be closed', () => host.openFiles === 3);
    }

    it('never lands a write of an old connection on a later one', async () => {
      const write = (fill) => () => log.segment.write(blocksOf(fill), 0);
      await overtake('write', write('old'), write('new'));
      await expectBlock(log.segment, 'new');
    });

    it('never lets a removal of an old connection take a segment that was made later', async () => {
      await overtake(
        'remove',
        () => log.files.remove(log.path('00000002.seg')),
        () => open('00000002.seg', 'create'),
      );
      expect(await log.files.list(log.path())).to.include('00000002.seg');
    });

    it('fails a sync after a lost connection, which may have been a power cut', async () => {
      const files = [await open('00000001.seg', 'fill'), await open('00000001.seg', 'read')];
      await host.restart();
      for (const file of files) expect(await codeOf(file.sync())).to.equal('EIO');
    });

    it("names nothing but a log's own files", async () => {
      const { directory, files, path } = log;
      const strangers = ['notes', '000000001.seg'];
      for (const name of strangers) writeFileSync(stored(EPOCH_NAME, name), '');
      expect(await files.list(path())).to.have.members(['fence', '00000001.seg']);
      for (const other of [...strangers.map(path), join(directory, '..'), join(directory, 'stale')])
        expect(await codeOf(files.remove(other))).to.equal('EINVAL');
      const elsewhere = join(directory, 'epoch-2-22222222/00000001.seg');
      expect(await codeOf(files.rename(path('00000001.seg'), elsewhere))).to.equal('EINVAL');
    });
  });
}
