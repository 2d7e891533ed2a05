/** Makes one structure of a fixture a newer version's, and tries every way in. */
import { crc32 } from '@node-rs/crc32';
import { expect } from 'chai';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { ClusterAgent } from '../../src/agent/agent.js';
import { OfflineCluster } from '../../src/agent/offline/cluster.js';
import { readConfig } from '../../src/agent/config/config.js';
import { viewStandaloneLog } from '../../src/agent/offline/log-view.js';
import { StandaloneDisk } from '../../src/standalone/standalone-disk.js';
import { discardStagedWrites, salvageDisk } from '../../src/agent/offline/standalone.js';
import { DEFAULT_SETTINGS, openStandalone } from '../../src/engine/locked-disk.js';
import { checkLog } from '../../src/staging/inspect.js';
import { Cluster, places } from '../support/cluster.js';
import { expectRefusal } from '../support/commands.js';
import { filesIn } from '../support/files.js';
import { quietEnvironment as env } from '../support/nbd.js';
import { insidesOf, reachDisk } from '../support/insides.js';
import { eachInSandbox, waitFor } from '../support/processes.js';
import { editDocument, unpack } from './formats-archive.js';

const BLOCK_BYTES = 4096;
const [RECORD, SUMMARY, COMMIT, CHUNK] = [1, 2, 7, 8];
const ADVICE = /written by a newer Forebay: .*Upgrade Forebay/;

function editBytes(path, edit) {
  const bytes = readFileSync(path);
  edit(bytes);
  writeFileSync(path, bytes);
}

function framesIn(bytes, kind) {
  const starts = Array.from({ length: bytes.length / BLOCK_BYTES }, (_, block) => bytes.subarray(block * BLOCK_BYTES));
  return starts.filter((it) => it.toString('latin1', 4, 8) === 'FBLG' && it.readUInt16BE(10) === (kind ?? it[11]));
}

function raise(frame) {
  frame.writeUInt16BE(frame[11] === RECORD ? 3 : 2, 8);
  frame.writeUInt32BE(crc32(frame.subarray(4, 56 + frame.readUInt32BE(52))), 0);
}

const newerDocument = (path) => writeFileSync(path, '{ "format": 3, "laidOut": "otherwise" }');
const newerFrames = (kind) => (path) => editBytes(path, (bytes) => framesIn(bytes, kind).forEach(raise));
const newerRecord = (index) => (path) =>
  editBytes(path, (bytes) =>
    raise(
      framesIn(bytes, RECORD)
        .filter((it) => it.readUInt32BE(48) === bytes.readUInt32BE(48))
        .at(index),
    ),
  );
/** A spare segment still has the frames of its last use, with another number in them. */
const has = (kind) => (path) =>
  path.endsWith('.seg') && framesIn(readFileSync(path), kind)[0]?.readUInt32BE(48) === parseInt(basename(path), 10);
const named = (pattern) => (path) => pattern.test(path);

/** For each: which files may hold it, of which the last is taken, and how it is made newer. */
const IN_A_LOG = {
  head: [named(/\/head$/), newerFrames()],
  checkpoint: [named(/\/checkpoint$/), newerFrames()],
  'issued mark': [named(/\/issued$/), newerFrames()],
  summary: [has(SUMMARY), newerFrames(SUMMARY)],
  'record before others': [has(RECORD), newerRecord(0)],
  'last record': [has(RECORD), newerRecord(-1)],
};
const RECORD_FILE = named(/\/\d+\.json$/);
const IN_A_CATALOG = {
  'catalog record': [RECORD_FILE, newerDocument],
  'field of a record': [RECORD_FILE, (path) => editDocument(path, ({ disk }) => (disk.epochs[0].cipher = 'aes'))],
  'value in a record': [RECORD_FILE, (path) => editDocument(path, ({ disk }) => (disk.image = { url: 'x' }))],
};

async function readAll({ staged, whileWritten }) {
  const kinds = [];
  for await (const { kind } of checkLog(staged.env.files, staged.log, { whileWritten, withPayloads: true }))
    kinds.push(kind);
  return kinds;
}

describe('what a newer version has stored', () => {
  let box;
  eachInSandbox((sandbox) => {
    box = sandbox;
    const before = process.env.XDG_STATE_HOME;
    process.env.XDG_STATE_HOME = box.env.XDG_STATE_HOME;
    box.defer(() => (before === undefined ? delete process.env.XDG_STATE_HOME : (process.env.XDG_STATE_HOME = before)));
  });

  /** Every start writes its heartbeats and its lock, and gives the catalog an identity and a reserve if it has none. */
  function hashTree() {
    const stored = filesIn(box.directory).filter(
      (path) => !/\/(hosts|test\/reserve|mounts)\/|\/catalog\.json$/.test(path.slice(box.directory.length)),
    );
    return Object.fromEntries(stored.map((path) => [path, crc32(readFileSync(path))]));
  }

  function spoil(directory, [isIt, makeNewer]) {
    const path = filesIn(directory).findLast(isIt);
    makeNewer(path);
    return path;
  }

  async function expectRefused(path, ways, hash = hashTree) {
    const before = hash();
    for (const [way, enter] of Object.entries(ways)) {
      const outcome = await enter().then(
        () => 'it was let in',
        (error) => error.message,
      );
      expect(outcome, way)
        .to.include(path)
        .and.match(ADVICE)
        .and.not.match(/discard|salvage|delete|damaged/);
      expect(hash(), way).to.deep.equal(before);
    }
  }

  describe('for forebay serve', () => {
    beforeEach(() => unpack('v1-lone.tar.gz', box.directory));
    const place = () => StandaloneDisk.find(env, { image: box.path('vm.raw') });
    const verify = async () => readAll(await viewStandaloneLog(env, box.path('vm.raw')));
    const structures = {
      ...IN_A_CATALOG,
      ...IN_A_LOG,
      "pool's id": [named(/pool\.json$/), newerDocument],
      'staging note': [named(/state\/forebay\//), newerDocument],
    };

    for (const [name, structure] of Object.entries(structures)) {
      it(`is refused untouched: the ${name}`, async () => {
        const path = spoil(box.directory, structure);
        await expectRefused(path, {
          'serve and recover': async () => (await openStandalone(env, await place(), DEFAULT_SETTINGS)).control.close(),
          ...(name !== 'staging note' && { 'log verify and dump': verify }),
          ...(name in IN_A_LOG && {
            salvage: async () => salvageDisk(env, await place(), DEFAULT_SETTINGS.ioTimeoutMs),
            discard: async () => discardStagedWrites(env, await place()),
          }),
        });
      });
    }

    it('fails the command with the cause and the fix', async () => {
      spoil(box.directory, IN_A_LOG['last record']);
      await expectRefusal(box, 1, /format version 3, and this one reads up to 2.*Upgrade/, 'recover', 'vm.raw');
    });

    it("is not seen in a damaged version, or in a frame in a guest's data", async () => {
      const path = filesIn(box.directory).findLast(has(RECORD));
      editBytes(path, (bytes) => {
        const [first] = framesIn(bytes, RECORD);
        const imitation = bytes.subarray(-2 * BLOCK_BYTES).fill(first.subarray(0, BLOCK_BYTES));
        raise(imitation.fill(0, 28, 44));
        imitation.fill(0, BLOCK_BYTES);
        first.writeUInt16BE(2, 8);
      });
      expect(await verify()).to.include('damage');
    });
  });

  describe('in a journal', () => {
    beforeEach(() => unpack('v2-lone-batch.tar.gz', box.directory));
    const place = () => StandaloneDisk.find(env, { image: box.path('vm.raw') });
    const spoilJournal = (kind) => spoil(box.directory, [named(/\.journal$/), newerFrames(kind)]);

    for (const [name, kind] of Object.entries({ commit: COMMIT, chunk: CHUNK })) {
      it(`is refused untouched: a ${name}`, async () => {
        await expectRefused(spoilJournal(kind), {
          salvage: async () => salvageDisk(env, await place(), DEFAULT_SETTINGS.ioTimeoutMs),
          discard: async () => discardStagedWrites(env, await place(), DEFAULT_SETTINGS.ioTimeoutMs),
        });
      });
    }

    it('lets the disk be served, and keeps destaging from the image', async () => {
      const path = spoilJournal(COMMIT);
      const serve = async () => {
        const owned = await openStandalone(env, await place(), DEFAULT_SETTINGS);
        try {
          await owned.device.write(0, Buffer.alloc(512, 1));
          throw new Error(await waitFor('destaging to fail', () => owned.control.status().destageFailure));
        } finally {
          await owned.control.close();
        }
      };
      // The second time shows that closing has left the journal in the catalog.
      const stored = () => [path, box.path('vm.raw')].map((it) => crc32(readFileSync(it)));
      await expectRefused(path, { serve, 'serve again': serve }, stored);
    });
  });

  describe('for a cluster', () => {
    /** Leaves one disk, whose owner is known to be gone. Gives its logs' directories. */
    async function unpackOnly(disk) {
      const { disks, moments } = unpack('v1-cluster.tar.gz', box.directory);
      for (const other of Object.keys({ ...disks, ...moments }).filter((it) => it !== disk))
        rmSync(box.path('catalog/test/disks', other), { recursive: true, force: true });
      for (const pool of ['ssd', 'ssd2'])
        editBytes(box.path(pool, 'hosts/test/a'), (bytes) =>
          bytes.write('"left":true ', bytes.indexOf('"left":false')),
        );
      const cluster = new Cluster(box, {
        pools: places({ capacity: '16M', speed: '1GiB/s' }, 'ssd', 'ssd2'),
        datastores: places({ speed: '1GiB/s' }, 'slow', 'other', 'far'),
        mirror: { timeout: '20s' },
        cache: { policy: 'none' },
      });
      const record = await cluster.record(disk);
      const logs = record.pools.map(({ path, logId = record.logId }) => `${path}/logs/test/${logId}`);
      return { file: cluster.file, logs, record };
    }

    async function withAgent(file, id, work) {
      const sockets = { listen: [{ path: box.path(`${id}.sock`) }], admin: { path: box.path(`${id}.admin`) } };
      const agent = await ClusterAgent.start(env, { ...(await readConfig(file, id)), ...sockets });
      return work(agent).finally(() => agent.stop());
    }

    async function offline(file, work) {
      const cluster = await OfflineCluster.join(env, await readConfig(file, 'b'));
      return work(cluster).finally(() => cluster.leave());
    }

    const inOneCopy = {
      'last record': IN_A_LOG['last record'],
      "pool's id": [named(/pool\.json$/), newerDocument],
    };
    for (const [name, structure] of Object.entries(inOneCopy)) {
      it(`is not given up like a copy that has failed: the ${name}`, async () => {
        const { file, logs, record } = await unpackOnly('mirrored');
        const path = spoil(name in IN_A_LOG ? logs[1] : record.pools[1].path, structure);
        const ways = {
          drain: () => offline(file, (cluster) => cluster.drain('mirrored', () => {})),
          salvage: () => offline(file, (cluster) => cluster.salvage('mirrored')),
          discard: () => offline(file, (cluster) => cluster.discard('mirrored')),
        };
        // The last owner is fenced before its log is read.
        const stored = () => [record.image, ...logs.flatMap(filesIn).filter((it) => basename(it) !== 'fence')];
        await expectRefused(path, ways, () => stored().map((it) => [it, crc32(readFileSync(it))]));
      });
    }

    it("is refused untouched: a group's decision", async () => {
      const { file } = await unpackOnly('plain');
      const path = spoil(box.path('catalog/test/groups'), [named(/\/\w+\.json$/), newerDocument]);
      const list = (agent) => agent.parts.peers.at('b')({ command: 'listSnapshots', disks: ['plain'] });
      await expectRefused(path, { list: () => withAgent(file, 'b', list) });
    });

    it('is neither read, added to nor deleted: a difference file', async () => {
      const { file, record } = await unpackOnly('paired-split');
      const [{ id, name, path }] = record.shared.history.snapshots;
      const bytes = Buffer.alloc(BLOCK_BYTES);
      bytes.write('FBDF\0\0\0\x02', 4);
      bytes.writeUInt32BE(crc32(bytes.subarray(4, 44)), 0);
      writeFileSync(path, bytes);
      const image = readFileSync(record.image);
      // It has no writes, and with no epoch there is no lease to wait out.
      editDocument(filesIn(box.path('catalog/test/disks')).findLast(RECORD_FILE), ({ disk }) =>
        Object.assign(disk, { epochs: [], drainedEnd: { ...disk.drainedEnd, epoch: disk.epoch } }),
      );
      await withAgent(file, 'a', async (agent) => {
        const owned = await reachDisk(agent, 'paired-split');
        const { staged: disk } = insidesOf(owned);
        const { snapshots } = owned.control;
        const reading = snapshots.open(id).read(0, 512);
        expect(await reading.catch((error) => error.message)).to.match(ADVICE);
        await disk.write(0, Buffer.alloc(512, 1));
        disk.destager.drain(disk.log.nextSequence).catch(() => {});
        await waitFor('a round to end', () => disk.destager.failure ?? disk.status().dirtyBytes === 0);
        expect(disk.destager.failure).to.match(ADVICE);
        expect(readFileSync(record.image).equals(image)).to.equal(true);
        await snapshots.delete({ id, name });
        const { task } = insidesOf(owned).snapshots.parts.deletion;
        await waitFor('the deletion to end', () => task.failure ?? snapshots.list().length === 0);
        expect(task.failure?.message).to.match(ADVICE);
      });
      expect(readFileSync(path).equals(bytes)).to.equal(true);
    });
  });
});
